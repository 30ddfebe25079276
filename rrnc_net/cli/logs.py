"""The daemons' log: structlog, on standard error."""

import json
import logging
import sys
from contextlib import suppress

import structlog
from structlog.typing import EventDict, Processor

LEVELS = {
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warning": logging.WARNING,
    "error": logging.ERROR,
}


class _StandardError:
    """Looks the stream up for each line, because a progress bar puts its own in its place."""

    def msg(self, line: str) -> None:
        with suppress(OSError):  # a full or broken log must not end a transfer
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = msg


def configure(log_format: str, log_level: str) -> bool:
    """Returns whether standard error is a terminal that should get a progress bar."""
    processors: list[Processor] = [structlog.processors.add_log_level]
    if log_format == "json":
        processors += [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.JSONRenderer(),
        ]
    else:
        processors += [structlog.processors.TimeStamper("%H:%M:%S", utc=False), _render]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(LEVELS[log_level]),
        logger_factory=lambda *_: _StandardError(),
    )
    return log_format == "console" and LEVELS[log_level] <= logging.INFO and sys.stderr.isatty()


def _render(_: object, __: str, entry: EventDict) -> str:
    """One line, in which no value can hold a control character or pass for another field."""
    head = f"{entry.pop('timestamp')} {entry.pop('level'):<7} {entry.pop('event')}"
    fields = (f"{key}={_quoted(value)}" for key, value in entry.items() if value is not None)
    line = "  ".join([head, *fields])
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


def _quoted(value: object) -> str:
    bare = isinstance(value, str) and value and not any(c in value for c in ' "=')
    return str(value) if bare else json.dumps(value, ensure_ascii=False, default=str)
