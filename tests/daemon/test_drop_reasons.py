"""docs/monitoring.md against every drop reason that the code can count."""

import ast
import re
from pathlib import Path

import rrnc_net
from rrnc_net.daemon.udp import Drop

PAGE = Path(__file__).parents[2] / "docs" / "monitoring.md"


def reasons_in(tree):
    """The strings in each `PeerError(...)`, and in each key of a counter named `drops`."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(func, [reason]) if ast.unparse(func).endswith("PeerError"):
                pass
            case ast.Subscript(value, reason) if ast.unparse(value).endswith("drops"):
                pass
            case _:
                continue
        for part in ast.walk(reason):
            if isinstance(part, ast.Constant) and isinstance(part.value, str):
                yield part.value


def test_the_page_explains_exactly_the_reasons_in_the_code():
    counted = {drop.value for drop in Drop}
    for path in Path(rrnc_net.__file__).parent.rglob("*.py"):
        counted.update(reasons_in(ast.parse(path.read_text())))
    section = PAGE.read_text().split("\n## Drop reasons\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.+?`) \| \w.+ \| \S.+ \|$", section, re.MULTILINE)
    assert sorted(re.findall(r"`([\w-]+)`", " ".join(cells))) == sorted(counted)
