"""Pieces of error messages that show a user's text safely."""

import difflib
import re
from collections.abc import Iterable, Sequence

_SHOWN_CHARS = 80
_SHOWN_NAMES = 12
_SECRET = re.compile(r"(?i)(rrnc\W{0,3}(?:key|identity)\W{0,3}[0-9]{1,4}:)[^'\"]+")


def quoted(value: object) -> str:
    """The value on one short line, with control characters escaped and a pasted secret cut."""
    text = _SECRET.sub(r"\1...", repr(value))
    return text if len(text) <= _SHOWN_CHARS else text[:_SHOWN_CHARS] + "..."


def listed(names: Sequence[str]) -> str:
    rest = len(names) - _SHOWN_NAMES
    return ", ".join(names[:_SHOWN_NAMES]) + (f" and {rest} more" if rest > 0 else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message that offers the nearest choice; empty if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word[:_SHOWN_CHARS].strip().lower(), by_lower, n=1)
    return f"; did you mean {quoted(by_lower[near[0]])}?" if near else ""


def printable(text: object) -> str:
    """A path or message as it is, but for characters that a terminal would act on."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
