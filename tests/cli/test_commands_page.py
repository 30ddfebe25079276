"""docs/commands.md against the commands themselves."""

import ast
import re
from pathlib import Path

import click
import pytest

import rrnc_net
from rrnc_net.cli.main import rrnc

PAGE = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])
CONTEXT = click.Context(rrnc)


def listed_flags(name):
    """The last cell of each row of the opening table whose first cell names this command."""
    rows = re.findall(r"^\| (`.+?) \|.*\|(.*)\|$", PAGE.split("\n## ")[0], re.MULTILINE)
    return [flags for commands, flags in rows if re.search(rf"`{name}\b", commands)]


@pytest.mark.parametrize("name", rrnc.list_commands(CONTEXT))
def test_the_page_has_the_flags_that_help_shows(name):
    cells = listed_flags(name)
    options = rrnc.get_command(CONTEXT, name).params
    shown = [option for option in options if isinstance(option, click.Option) and not option.hidden]
    assert cells
    assert sorted(re.findall(r"`(-[\w-]+)`", " ".join(cells))) == sorted(
        flag for option in shown for flag in option.opts
    )
    assert all(option.help for option in shown)


def test_the_messages_are_real():
    strings = "\n".join(
        node.value
        for path in Path(rrnc_net.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r"^\| (`.+?`) \|", SECTIONS["Common messages"], re.MULTILINE)
    messages = re.findall(r"`([^`]+)`", " ".join(cells))
    assert messages
    assert [message for message in messages if message not in strings] == []
