"""The `--json` summary: one line on standard output for each run or transfer."""

import json
import os
from copy import deepcopy
from dataclasses import fields
from typing import Any

import structlog

from rrnc_net.protocol.stats import LinkStats, Stats

log = structlog.get_logger()

VERSION = 1

_COUNTS = ("generations", "stages", "error_rank", "side_bytes", "plain_generations_wrong", "plans")
_LINK_COUNTS = [one.name for one in fields(LinkStats) if one.type is int]


class Tally:
    """What a node has counted since this was made."""

    def __init__(self, stats: Stats) -> None:
        self._stats, self._before = stats, deepcopy(stats)

    def counts(self) -> dict[str, Any]:
        now, before = self._stats, self._before
        counts = {name: getattr(now, name) - getattr(before, name) for name in _COUNTS}
        links = {name: _link_counts(link, before.links[name]) for name, link in now.links.items()}
        return counts | {"drops": dict(now.drops - before.drops), "links": links}

    def disputes(self) -> list[dict[str, object]]:
        """Those that began meanwhile, or still stand."""
        standing = {(*edge, evidence) for edge, evidence in self._stats.disputes.items()}
        return [
            {"from": one[0], "to": one[1], "evidence": one[2], "standing": one in standing}
            for one in sorted(standing.union(self._stats.verdicts - self._before.verdicts))
        ]


def _link_counts(now: LinkStats, before: LinkStats) -> dict[str, Any]:
    counts = {name: getattr(now, name) - getattr(before, name) for name in _LINK_COUNTS}
    return counts | {"drops": dict(now.drops - before.drops)}


def speed(size: int, seconds: float) -> dict[str, float]:
    rate = size * 8e-6 / seconds if seconds > 0 else 0.0
    return {"seconds": round(seconds, 3), "mbit_per_second": round(rate, 1)}


def print_summary(**facts: object) -> None:
    line = memoryview(json.dumps({"version": VERSION, **facts}).encode() + b"\n")
    try:
        while line:  # past Python's buffer, which would fail once more at exit
            line = line[os.write(1, line) :]
    except OSError as error:
        log.warning("cannot write the summary", error=error.strerror)
