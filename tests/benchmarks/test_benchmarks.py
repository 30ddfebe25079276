"""Each benchmark still runs, at a size that measures nothing, and leaves nothing behind."""

import os
import re
import shutil
import subprocess
import sys

import click
import pytest

from benchmarks.harness.data import make_sample
from benchmarks.harness.processes import ROOT, NoResult
from benchmarks.harness.report import PAGE, Cell, Report, Table
from tests.support import netns

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")

RUNS = {
    "awkward": ("liar-merge --model secret-channel", r"secret-channel: 0\.[1-9]"),
    "fidelity": ("polluter --seconds 1", r"difference: [-+]"),
    "folders": ("files watch --files 50 --repeats 1 --idle-seconds 0.1", r"(?s)ratio: .*of a core"),
    "generated": ("declared --seeds 2 --seconds 3", r"median 0\.[1-9]"),
    "steering": ("malicious one-path --seeds 4 --seconds 3", r"(?s)median 0\.[1-9].*1 of 1 finish"),
    "network": (
        "undeclared v2-new-port --model shared-secret --seconds 0.1 --write",
        r"(?s)secret: [0-9.]+ \(.*secret: [0-9.]+ s",
    ),
    "scale": ("10 --seconds 3", r"share: 0\.[1-9].*source's CPU: \d"),
    "tunnel": ("bulk-0 --seconds 1 --no-peers", r"rrnc: 0\.\d\d"),
    "speed": ("decode --repeats 1", r"rank 32 \| rrnc: [0-9.,]+ MB/s"),
    "endurance": (
        "invented-sink --model secret-channel --datagrams 300",
        r"dropped: [1-9]\d* invented-stage",
    ),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_tiny_run_gives_a_figure(name, tmp_path):
    if name in ("network", "fidelity", "tunnel") and (reason := netns.available()):
        pytest.skip(reason)
    if (peer := {"folders": "rsync", "tunnel": "iperf3"}.get(name)) and not shutil.which(peer):
        pytest.skip(f"{peer} is not installed")
    arguments, figure = RUNS[name]
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    result = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", *arguments.split(), "--root", tmp_path],
        cwd=ROOT,
        env=os.environ | {"TMPDIR": str(scratch), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(figure, result.stdout)
    for written in PAGE, f"docs/img/{name}.png":
        assert (tmp_path / written).exists() == ("--write" in arguments)
    assert not list(scratch.iterdir())


def test_later_runs_merge_into_the_page_between_its_markers(tmp_path):
    page = tmp_path / PAGE
    page.parent.mkdir()
    page.write_text("before\n<!-- begin demo: t -->\nstale\n<!-- end demo: t -->\nafter\n")
    table = Table("t", ["line", "x", "y"])
    for row, cells in (
        ("second", {"x": "old", "y": "kept"}),
        ("first", {"y": Cell("3")}),
        ("second", {"x": "new"}),
    ):
        Report("demo", [table], ["first", "second"], "", tmp_path).add(table, row, row, cells)
    text = page.read_text()
    assert "| first |  | 3 |\n| second | new | kept |\n" in text
    assert text.startswith("before\n") and "-->\nafter\n" in text and "stale" not in text
    assert text.count("Measured") == 1


def test_figures_from_another_machine_are_not_mixed_in(tmp_path, monkeypatch):
    table = Table("t", ["line", "x"])
    Report("demo", [table], ["row"], "", tmp_path).add(table, "row", "row", {"x": "1"})
    monkeypatch.setattr("benchmarks.harness.report.hardware", lambda: "an abacus")
    with pytest.raises(click.ClickException, match="this run has 'an abacus'"):
        Report("demo", [table], ["row"], "", tmp_path)


def test_a_growing_copy_counts_as_far_as_it_is_right(tmp_path):
    sample, copy = make_sample(tmp_path / "sample", 3000), tmp_path / "copy"
    assert sample.check_start(copy) == 0
    copy.write_bytes(start := sample.path.read_bytes()[:1000])
    assert sample.check_start(copy) == 1000
    copy.write_bytes(start[:-1] + bytes([start[-1] ^ 1]))
    with pytest.raises(NoResult, match="WRONG BYTES"):
        sample.check_start(copy)


def test_one_wrong_bit_is_no_result(tmp_path):
    sample = make_sample(tmp_path / "sample", 3000)
    content = sample.path.read_bytes()
    copy = tmp_path / "copy"
    copy.write_bytes(content)
    sample.check(copy)
    copy.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(NoResult, match="WRONG BYTES"):
        sample.check(copy)
