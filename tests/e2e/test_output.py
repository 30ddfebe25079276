"""What people and scripts see."""

import contextlib
import os
import pty
import re
from pathlib import Path
from signal import SIGINT

from tests.e2e.helpers import LONG, SHARED, SIDE, SLOW, assert_delivered, random_file

HIDE_CURSOR, SHOW_CURSOR = b"\x1b[?25l", b"\x1b[?25h"


class Terminal:
    def __init__(self, cleanup):
        self._screen, self.device = pty.openpty()
        os.set_blocking(self._screen, False)
        for descriptor in self._screen, self.device:
            cleanup.callback(os.close, descriptor)
        self._shown = b""

    def shown(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self._shown += os.read(self._screen, 65536)
        return self._shown


def test_a_terminal_gets_a_bar_which_ctrl_c_takes_away(deploy):
    cluster = deploy([], SIDE, rate=SLOW)
    path, terminal = random_file(cluster, 10 * LONG), Terminal(cluster.cleanup)
    cluster.sink()
    source = cluster.source(
        path, "--log-format", "console", stderr=terminal.device, prefix=["env", "TERM=xterm"]
    )
    source.until(lambda: re.search(rb"sending.*[1-9]\.\d/30\.0 MB.*B/s", terminal.shown()))
    source.popen.send_signal(SIGINT)
    source.until(lambda: b"it was interrupted" in terminal.shown() and source.output)
    assert source.finish() == 1
    source.until(lambda: SHOW_CURSOR in terminal.shown().rpartition(HIDE_CURSOR)[2])
    assert b"Traceback" not in terminal.shown()


def test_the_summaries_have_the_documented_keys(deploy):
    cluster = deploy([], SHARED)
    path = random_file(cluster)
    ends = {"source": cluster.source(path), "sink": cluster.sink("--once")}
    assert_delivered(cluster, path, **ends)
    page = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    rows = re.findall(r"^\| (.*) \| (both|source|sink) \| (.*) \|$", page, re.MULTILINE)
    (link_keys,) = (value for keys, _, value in rows if keys == "`links`")
    for name, process in ends.items():
        documented = " ".join(keys for keys, end, _ in rows if end in ("both", name))
        assert set(process.summary) == set(re.findall(r"`(\w+)`", documented))
        (link,) = process.summary["links"].values()
        assert set(link) == set(re.findall(r"`(\w+)`", link_keys))


def test_a_summary_that_nobody_reads_does_not_fail_the_transfer(deploy):
    cluster = deploy([], SIDE)
    reader, writer = os.pipe()
    os.close(reader)
    cluster.cleanup.callback(os.close, writer)
    cluster.sink()
    source = cluster.source(random_file(cluster), stdout=writer)
    assert source.finish() == 0
    assert source.lines("cannot write the summary")


def test_a_relay_starts_without_what_it_does_not_need(deploy):
    relay = deploy([1], SIDE).relay(prefix=["env", "PYTHONPROFILEIMPORTTIME=1"]).up()
    modules = set(re.findall(r"\| +([\w.]+)$", relay.text, re.MULTILINE))
    assert "numpy" in modules
    assert not modules & {"galois", "networkx", "prometheus_client", "rich.console"}
