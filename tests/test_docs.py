"""The pages that no other test reads, against the product."""

import re
from pathlib import Path

import pytest

from rrnc_net import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
UNITS = {"": 1, "KiB": limits.KIB, "MiB": limits.MIB}


def test_the_table_of_limits_is_the_module():
    page = (ROOT / "docs" / "limits.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| ([\d,]+) ?(\w*) \|", page, re.MULTILINE)
    listed = {name: int(number.replace(",", "")) * UNITS[unit] for name, number, unit in rows}
    defined = {name: value for name, value in vars(limits).items() if name.isupper()}
    assert listed | {"KIB": limits.KIB, "MIB": limits.MIB} == defined


def test_the_code_map_names_real_modules():
    names = re.findall(r"`([\w/]+\.(?:py|c))`", (ROOT / "docs" / "code-map.md").read_text())
    assert names
    assert [name for name in names if not any((ROOT / "rrnc_net").rglob(name))] == []


def anchors(page):
    titles = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert anchors(page)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
