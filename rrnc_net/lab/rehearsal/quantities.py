"""A scenario's times, losses, queues and traces as people write them."""

import re
from pathlib import Path
from typing import NamedTuple

from rrnc_net import limits
from rrnc_net.errors import ConfigError
from rrnc_net.network.rates import refuse_comma
from rrnc_net.network.textfiles import plain, read_text
from rrnc_net.network.wording import printable, quoted

_QUANTITY = re.compile(r"((?:[0-9]{1,15}(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?)\s*(.*)")
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "usec", "\u00b5s", "\u03bcs"), 1e-6),
}
_BYTES = {"b": 1, "byte": 1, "bytes": 1, "kb": 10**3, "mb": 10**6, "kib": 2**10, "mib": 2**20}
_PACKETS = {"packet": 1, "packets": 1}


class Queue(NamedTuple):
    """A size that may depend on the link. One of the parts is given."""

    seconds: float = 0.0
    bytes: float = 0.0
    packets: float = 0.0


def parse_seconds(text: str) -> float:
    number, unit = _split(text)
    if number == 0 and not unit:
        return 0.0
    if number is None or unit not in _SECONDS:
        raise ConfigError(
            f'{quoted(text)} is not a time; write a number and a unit, as in "2.5ms" or "1s"'
        )
    return number * _SECONDS[unit]


def parse_loss(text: str) -> float:
    number, unit = _split(text)
    if number and not unit and number <= 1:
        raise ConfigError(
            f'{quoted(text)} can be read in two ways; write "{number:g}%" or "{100 * number:g}%"'
        )
    if number and not unit and number <= 100:
        raise ConfigError(f'{quoted(text)} has no unit; write "{number:g}%"')
    if number is None or number > 100 or not (unit in ("%", "percent") or number == 0 == len(unit)):
        raise ConfigError(f'{quoted(text)} is not a percentage from "0%" to "100%"')
    return number / 100


def parse_queue(text: str) -> Queue:
    number, unit = _split(text)
    for part, units in ("seconds", _SECONDS), ("bytes", _BYTES), ("packets", _PACKETS):
        if number is not None and unit in units:
            return Queue(**{part: number * units[unit]})
    raise ConfigError(
        f'{quoted(text)} is not the size of a queue; write it as "64kB", "20 packets" or "250ms"'
    )


def load_trace(path: Path) -> tuple[float, ...]:
    """The kbit/s of each 100 ms. Empty lines and comments are skipped."""
    trace = []
    lines = plain(read_text(path, "trace", limits.SCENARIO_FILE_BYTES)).split("\n")
    for number, line in enumerate(lines, 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        try:
            rate, unit = _split(text)
            if rate is None or unit:
                raise ConfigError(f"{quoted(text)} is not a number of kbit/s; give one to a line")
        except ConfigError as error:
            raise ConfigError(f"{printable(path)}, line {number}: {error}") from None
        trace.append(rate)
    if not trace:
        raise ConfigError(f"{printable(path)} is empty; give the kbit/s of each 100 ms on a line")
    return tuple(trace)


def _split(text: str) -> tuple[float | None, str]:
    refuse_comma(text)
    match = _QUANTITY.fullmatch(text.lower())
    return (float(match[1]), match[2]) if match else (None, "")
