"""The log of code that may run inside somebody else's program.

Lines go to structlog if the program has configured it, and else to the standard library's logger
`rrnc_net`. Left to itself, structlog would print them on the program's standard output.
"""

import logging

import structlog


def debug(event: str, **facts: object) -> None:
    _write(logging.DEBUG, event, facts)


def info(event: str, **facts: object) -> None:
    _write(logging.INFO, event, facts)


def warning(event: str, **facts: object) -> None:
    _write(logging.WARNING, event, facts)


def _write(level: int, event: str, facts: dict[str, object]) -> None:
    if structlog.is_configured():
        getattr(structlog.get_logger(), logging.getLevelName(level).lower())(event, **facts)
    else:
        pairs = "".join(f" {name}={value!r}" for name, value in facts.items())
        logging.getLogger("rrnc_net").log(level, "%s%s", event, pairs)
