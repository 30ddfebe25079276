import hashlib
import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from tests.api.helpers import noise
from tests.support.processes import until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds processes in /proc")

DEADLINE_SECONDS = 240


class Demo:
    """The demo, with a temporary folder of its own, by which its processes are known."""

    def __init__(self, folder):
        self.folder, self.temporary = folder, folder / "tmp"
        self.temporary.mkdir()
        self.popen = None

    def start(self, *arguments, environment=(), **streams):
        self.popen = subprocess.Popen(
            [sys.executable, "-m", "rrnc_net", "demo", *arguments],
            env=os.environ | {"TMPDIR": str(self.temporary)} | dict(environment),
            text=True,
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
        )

    def finish(self):
        self.out, self.err = self.popen.communicate(timeout=DEADLINE_SECONDS)
        assert "Traceback" not in (self.err or "")
        return self.popen.returncode

    def file(self, name, size):
        (self.folder / name).write_bytes(noise(size))
        return self.folder / name, hashlib.sha256(noise(size)).hexdigest()

    def processes(self, word=""):
        found = []
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            with suppress(OSError):
                line = path.read_bytes()
                if os.fsencode(self.temporary) in line and word.encode() in line:
                    found.append(int(path.parent.name))
        return found

    def leavings(self):
        return [*self.processes(), *self.temporary.iterdir()]

    def is_receiving(self):
        assert self.popen.poll() is None, self.popen.communicate()
        return any(b"transfer begins" in log.read_bytes() for log in self.temporary.glob("*/*.log"))


@pytest.fixture
def demo(tmp_path):
    demo = Demo(tmp_path)
    yield demo
    demo.popen.kill()
    demo.popen.communicate()


def test_on_a_terminal_it_tells_the_whole_story(demo):
    file, digest = demo.file("[red]a b\x1b.bin", 1_500_000)
    screen, terminal = pty.openpty()
    demo.start(file, environment={"TERM": "xterm"}, stdout=terminal, stderr=terminal)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as reader, suppress(OSError):
        while more := reader.read(4096):
            shown += more
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", shown.decode())
    assert demo.finish() == 0, text
    assert r"Sending [red]a b\x1b.bin (1.5 MB)" in text
    assert "malicious: pollute" in text
    assert re.search(r"receiving .* MB [\d,]+ of [\d,]+ packets polluted", text)
    assert re.search(r"error rank +[1-9]", text)
    assert re.search(r"plain RLNC +[1-9]\d* of \d+ generations wrong", text)
    assert re.search(r"(?s)fixed plan.*goodput +[\d.]+ Mbit.*steering.*disputed.*goodput", text)
    assert text.count(digest) == 2
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # the cursor is back
    assert not demo.leavings()


def test_json_is_alone_on_standard_output(demo):
    file, digest = demo.file("file", 16_000_000)
    ascii_only = {"PYTHONIOENCODING": "ascii"}
    demo.start(file, "--json", "--model", "shared-secret", environment=ascii_only)
    assert demo.finish() == 0, demo.err
    result = json.loads(demo.out)
    assert result["sent_sha256"] == result["received_sha256"] == digest
    assert (result["exact"], result["model"], result["bytes"]) == (
        True,
        "shared-secret",
        16_000_000,
    )
    assert 0 < result["polluted_packets"] <= result["checked_packets"]
    assert 0 < result["plain_generations_wrong"] <= result["generations"] <= result["stages"]
    steered = result["steered"]
    assert 0 < steered["polluted_packets"] < steered["checked_packets"]
    assert "r1" in {one["from"] for one in steered["disputes"]}
    assert "source ---+--> r2" in demo.err
    assert "\x1b" not in demo.err
    assert not demo.leavings()


def test_a_transfer_that_fails_is_reported_with_status_1(demo):
    file = demo.folder / "file"
    file.write_bytes(b"x" * 200_000_000)  # 16 s at the links' rates
    demo.start(file, "--attack", "none")
    until(demo.is_receiving)
    os.truncate(file, 0)
    assert demo.finish() == 1
    assert re.search("The file was not delivered: .*changed while it was being sent", demo.out)
    assert "malicious" not in demo.out
    assert not demo.leavings()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda one: one.name)
def test_a_signal_ends_every_process_before_the_demo_exits(demo, number):
    demo.start(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    until(lambda: demo.processes("relay"))
    demo.popen.send_signal(number)
    assert (demo.finish(), demo.err) == (1, "rrnc: the demo was interrupted\n")
    assert not list(demo.temporary.iterdir())
    until(lambda: not demo.processes())


def test_even_a_killed_demo_leaves_nothing(demo):
    demo.start()
    until(demo.is_receiving)
    assert len(demo.processes("--node")) == 8
    demo.popen.kill()
    demo.finish()
    until(lambda: not demo.leavings())


def test_a_node_that_dies_is_named(demo):
    demo.start()
    os.kill(until(lambda: demo.processes("--node\0r2"))[0], signal.SIGKILL)
    assert (demo.finish(), demo.err) == (1, "rrnc: r2 was killed by signal 9\n")
    assert not demo.leavings()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["/nowhere/file"], "No such file"),
        (["/"], "not an ordinary file"),
        (["--attack", "polute"], "did you mean 'pollute'"),
        (["--model", "secret"], "shared-secret"),
    ],
)
def test_a_wrong_argument_starts_nothing(arguments, words):
    result = CliRunner().invoke(rrnc, ["demo", *arguments])
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
