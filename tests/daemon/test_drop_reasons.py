"""docs/monitoring.md against every drop reason that the code can count."""

import ast
import re
from pathlib import Path

import rrnc_net
from rrnc_net.daemon.udp import Drop
from rrnc_net.protocol.plans import DISPUTED

PAGE = Path(__file__).parents[2] / "docs" / "monitoring.md"


def reasons_in(tree):
    """The strings in each `PeerError(...)` and `_drop(...)`, in each key of a counter named
    `drops`, and in what `fault(datagram)` returns.
    """
    for node in ast.walk(tree):
        match node:
            case ast.Call(func, [reason]) if ast.unparse(func).endswith("PeerError"):
                pass
            case ast.Call(ast.Attribute(attr="_drop"), [_, _, reason, _]):
                pass
            case ast.Subscript(value, reason) if ast.unparse(value).endswith("drops"):
                pass
            case ast.FunctionDef(name="fault", args=args) if "datagram" in ast.unparse(args):
                reason = ast.Tuple([one for one in ast.walk(node) if isinstance(one, ast.Return)])
            case _:
                continue
        for part in ast.walk(reason):
            if isinstance(part, ast.Constant) and isinstance(part.value, str):
                yield part.value


def test_the_search_sees_the_reasons_of_a_guard():
    code = """
def fault(self, datagram):
    "No reason."
    return "returned" if self._drop(now, path, "passed", 1) else None

self._drop(now, path, "this" if known else "that", 1)
"""
    assert set(reasons_in(ast.parse(code))) == {"returned", "passed", "this", "that"}


def test_the_page_explains_exactly_the_reasons_in_the_code():
    counted = {DISPUTED, *(drop.value for drop in Drop)}
    for path in Path(rrnc_net.__file__).parent.rglob("*.py"):
        counted.update(reasons_in(ast.parse(path.read_text())))
    section = PAGE.read_text().split("\n## Drop reasons\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.+?`) \| \w.+ \| \S.+ \|$", section, re.MULTILINE)
    assert sorted(re.findall(r"`([\w-]+)`", " ".join(cells))) == sorted(counted)
