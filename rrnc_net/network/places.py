"""Where in a TOML text a value stands. tomllib does not say, and error messages need it."""

import re
import tomllib
from collections.abc import Iterator

from rrnc_net.errors import ConfigError

Place = tuple[str | int, ...]  # keys and array indices, from the top of the document

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}'
    r"|'''.*?'{3,5}"
    r'|"(?:\\.|[^"\\])*"'
    r"|'[^']*'|#[^\n]*|[\[\]{}\n]",
    re.DOTALL,
)


class Mistake(ConfigError):
    """A mistake at one place in a network's description."""

    def __init__(self, place: Place, message: str) -> None:
        super().__init__(message)
        self.place = place


def line_of(text: str, place: Place) -> int | None:
    """The line of the value in a valid text, or else of the nearest table around it."""
    lines: dict[Place, int] = {}
    for found, line in _places(text):
        for length in range(1, len(found) + 1):
            lines.setdefault(_folded(found[:length]), line)
    around = (_folded(place[:length]) for length in range(len(place), 0, -1))
    return next((lines[outer] for outer in around if outer in lines), None)


def _folded(place: Place) -> Place:
    """Keys are read in any letter case. Node names, which come second, are not."""
    return tuple(
        part if isinstance(part, int) else part.strip() if depth == 1 else part.strip().lower()
        for depth, part in enumerate(place)
    )


def _places(text: str) -> Iterator[tuple[Place, int]]:
    table: Place = ()
    lengths: dict[Place, int] = {}
    for statement, line, item_lines in _statements(text):
        keys: Place = ()
        value: object = tomllib.loads(statement)
        while isinstance(value, dict) and len(value) == 1:
            [(key, value)] = value.items()
            keys += (key,)
        if statement.startswith("[["):
            lengths[keys] = lengths.get(keys, 0) + 1
            table, keys = (*keys, lengths[keys] - 1), ()
        elif statement.startswith("["):
            table, keys = keys, ()
        yield (*table, *keys), line
        for index, item_line in enumerate(item_lines):
            yield (*table, *keys, index), item_line


def _statements(text: str) -> Iterator[tuple[str, int, list[int]]]:
    """Each header or assignment, its first line, and the lines of the tables in its array."""
    start, depth, line, first_line = 0, 0, 1, 1
    item_lines: list[int] = []
    for match in _TOKEN.finditer(text + "\n"):
        token = match[0]
        line += token.count("\n")
        if token == "{" and depth == 1:
            item_lines.append(line)
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "\n" and depth == 0:
            yield text[start : match.start()].strip(), first_line, item_lines
            start, first_line, item_lines = match.end(), line, []
