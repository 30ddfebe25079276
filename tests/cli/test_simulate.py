import csv
import sys

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc

SMALL = ["-b", "3", "-M", "2-3", "--trials", "3"]


def simulate(*arguments):
    return CliRunner().invoke(rrnc, ["simulate", *map(str, arguments)])


def test_a_sweep_gives_progress_a_table_a_csv_and_a_plot(tmp_path):
    table, plot = tmp_path / "rates.csv", tmp_path / "rates.svg"
    result = simulate(*SMALL, "-z", "0", "-z", "0,1", "--csv", table, "--plot", plot)
    assert result.exit_code == 0, result.output
    assert "6/6 production" in result.stderr
    with table.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["scheme"] for row in rows] == ["secret-channel", "random-secret", "production"] * 2
    assert [float(row["bound"]) for row in rows] == [1.5] * 3 + [1.2] * 3
    for row, line in zip(rows, result.stdout.splitlines()[1:], strict=True):
        assert row["on_time"] == "3"
        assert line.split()[4] == f"{float(row['rate']):.3f}"
    for label in ("bound of Theorems", "random-secret reference", "production code"):
        assert label in plot.read_text()


def test_the_seed_decides_the_result():
    first, again, other = (
        simulate(*SMALL, "--scheme", "production", "--seed", seed).stdout for seed in (1, 1, 2)
    )
    assert first == again != other


def test_false_accepts_are_counted():
    result = simulate("--false-accepts", "--trials", 400)
    rows = [line.split() for line in result.stdout.splitlines()[1:]]
    assert [row[-1] for row in rows] == ["1.56%", "6.27%", "25.10%"]
    assert all(int(row[3]) > 0 for row in rows)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-M", "0-3"], "z < M"),
        (["-M", "4-2"], "upwards"),
        (["-M", "9999"], "256 at most"),
        (["-z", "[bold]\x1b"], r"'[bold]\x1b' is no distribution"),
        (["--field", "10"], "no prime power"),
        (["--plot", "rates.txt"], ".png"),
        (["--csv", "no/such/folder/rates.csv"], "folder is missing"),
        (["--false-accepts", "-b", "4"], "-b does not go with"),
        (["--scheme", "secret-channel", "-b", "256", "-M", "64", "-n", "1"], "smaller b"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    result = simulate(*arguments)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_plot_without_matplotlib_names_the_extra_before_any_trial(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = simulate("--plot", tmp_path / "rates.png")
    assert result.exit_code == 2
    assert "rrnc-net[plot]" in result.stderr
    assert "trials" not in result.stderr
