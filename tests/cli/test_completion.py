from pathlib import Path

import pytest
from click.shell_completion import ShellComplete

from rrnc_net.cli.main import rrnc

NET = Path(__file__).parents[2] / "configs" / "parallel.toml"


@pytest.mark.parametrize(
    ("line", "offers"),
    [
        ("rel", ["relay"]),
        ("relay NET --attack po", ["pollute"]),
        ("demo --attack po", ["pollute"]),
        ("relay NET --node ", ["r1", "r2", "r3"]),
        ("sink NET --node s", ["sink"]),
        ("plan NET --bad r2", ["r2"]),
        ("relay missing.toml --node ", []),
        ("relay --node ", []),
    ],
)
def test_the_shell_is_offered(line, offers):
    *words, typed = [str(NET) if word == "NET" else word for word in line.split(" ")]
    completions = ShellComplete(rrnc, {}, "rrnc", "_RRNC_COMPLETE").get_completions(words, typed)
    assert [item.value for item in completions] == offers
