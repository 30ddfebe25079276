"""TOML as people write it. Each mistake is named with its line and, if possible, its fix."""

import re
import tomllib
from collections.abc import Callable, Sequence
from typing import TypeVar

from rrnc_net.errors import ConfigError
from rrnc_net.network.keytext import kind_at_start
from rrnc_net.network.places import Mistake, Place, line_of
from rrnc_net.network.textfiles import plain
from rrnc_net.network.wording import printable, quoted, suggestion

_SYNTAX_FIXES = {
    "Invalid value": 'put text in quotes, as in role = "relay"',
    "Invalid statement": "remove this line (a pasted ``` perhaps), or start it with #",
    "Expected newline": 'put text in quotes, as in rate = "100mbit", and one key on a line',
    "Expected '='": "write key = value, and start a comment with #",
    "Illegal character": "close the quotes on this line",
    "Cannot declare": "give each node its own name, and start each link with [[links]]",
    "Cannot overwrite": "a key may stand only once; is a [nodes.NAME] or [[links]] line missing?",
    "Expected ']'": "close the bracket, and use only ASCII letters, digits, - and _ in a name",
}

_Value = TypeVar("_Value")


def read_document(
    text: str, origin: str, what: str, read: Callable[[dict[str, object]], _Value]
) -> _Value:
    """What `read` makes of the document. A `Mistake` that it raises is given its line."""
    text = plain(text)
    document = _parse_toml(text, origin, what)
    try:
        return read(document)
    except Mistake as mistake:
        raise ConfigError(f"{_at(origin, line_of(text, mistake.place))}: {mistake}") from None


def _at(origin: str, line: int | None) -> str:
    return f"{origin}, line {line}" if line else origin


def _parse_toml(text: str, origin: str, what: str) -> dict[str, object]:
    if kind := kind_at_start(text):
        raise ConfigError(f"{origin} is {kind.a_noun}, not a {what}; {kind.use}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{origin}: not valid TOML (nested too deeply)") from None
    except ValueError as error:
        cause, _, where = str(error).partition(" (at ")
        number = re.match(r"line (\d+)", where)
        line = int(number[1]) if number else text.count("\n") + 1 if where else None
        fixes = (f"; {fix}" for start, fix in _SYNTAX_FIXES.items() if cause.startswith(start))
        fix = next(fixes, "")
        if line and re.match(r"[^#=]*=\s*[0-9]+,[0-9]", text.split("\n")[line - 1]):
            fix = "; a number takes no comma"
        raise ConfigError(
            f"{_at(origin, line)}: not valid TOML ({printable(cause)}){fix}"
        ) from None


class Table:
    """One TOML table, whose keys are known and may be written in any letter case."""

    def __init__(self, table: object, place: Place, title: str, keys: Sequence[str]) -> None:
        if not isinstance(table, dict):
            raise Mistake(place, f"{title} must be a table with the keys {', '.join(keys)}")
        self.place, self.keys, self._title = place, keys, title
        self.values: dict[str, object] = {}
        for written, value in table.items():
            key = written.strip().lower()
            if key not in keys:
                fix = self.misplaced(key, value) or suggestion(key, keys)
                fix = fix or f"; the keys are {', '.join(keys)}"
                raise Mistake((*place, written), f"unknown key {quoted(written)} in {title}{fix}")
            if key in self.values:
                raise Mistake((*place, key), f"{title} spells {key} in two ways; keep one")
            self.values[key] = value

    def misplaced(self, key: str, value: object) -> str:
        """The end of a message that says where an unknown key belongs, if anywhere."""
        return ""

    def required(self, key: str, parse: Callable[[str], _Value]) -> _Value:
        if key not in self.values:
            raise Mistake(self.place, f'{self._title} has no {key}; add {key} = "..."')
        return self._parsed(key, self.values[key], parse)

    def names(self, key: str) -> list[str]:
        """One name, or several: in a list, or parted by commas."""
        value = self.values.get(key)
        if not isinstance(value, list):
            return [name.strip() for name in self.required(key, str).split(",")]
        if not value:
            raise Mistake((*self.place, key), f"{key} is an empty list; name a node in it")
        return [self._parsed(key, item, str) for item in value]

    def _parsed(self, key: str, value: object, parse: Callable[[str], _Value]) -> _Value:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise Mistake((*self.place, key), f"{key} must be one text or number")
        try:
            return parse(str(value).strip())
        except (ConfigError, ValueError) as error:
            raise Mistake((*self.place, key), f"{key}: {error}") from None

    def optional(self, key: str, parse: Callable[[str], _Value], default: _Value) -> _Value:
        return self.required(key, parse) if key in self.values else default
