"""A scratch folder and child processes, all gone when the `with` block ends."""

import contextlib
import itertools
import os
import select
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).parents[2]
START_SECONDS = 60
STOP_SECONDS = 10

_SAMPLE_SECONDS = 0.1
# Not even SIGKILL for the benchmark then leaves a daemon running.
_TIED = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []


class NoResult(Exception):
    """The run failed, and the message says how."""


class Missing(Exception):
    """The named peer is not installed."""


def require(*programs: str) -> None:
    for program in programs:
        if not shutil.which(program):
            raise Missing(program)


class Process:
    """A child whose standard output and error go to files, unless `options` say otherwise."""

    def __init__(
        self, files: Path, command: Sequence[object], env: Mapping[str, str], **options: Any
    ) -> None:
        self._output, self._log = files.with_suffix(".out"), files.with_suffix(".log")
        self.name = files.name.partition("-")[2]
        self.peak_bytes = 0
        self._cpu_seconds = 0.0
        with self._output.open("wb") as output, self._log.open("wb") as log:
            self.began = time.monotonic()
            self.child = subprocess.Popen(
                [*_TIED, *map(str, command)],
                **{"stdin": subprocess.DEVNULL, "stdout": output, "stderr": log} | options,
                env=os.environ | env,
                cwd=ROOT,
                start_new_session=True,  # Ctrl-C is for the benchmark, which then cleans up
            )
        self._ended = self.began
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    @property
    def running(self) -> bool:
        return self._watcher.is_alive()

    def output(self) -> str:
        return self._output.read_text(errors="replace")

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def proc(self, name: str) -> str:
        return Path(f"/proc/{self.child.pid}/{name}").read_text()

    def cpu_seconds(self) -> float:
        self._sample()
        return self._cpu_seconds

    def wait_until(self, ready: Callable[[], object]) -> float:
        """Returns the seconds since the launch."""
        while not ready():
            if not self.running and not ready():
                raise self._failure("ended")
            if time.monotonic() > self.began + START_SECONDS:
                raise self._failure("did not start")
            time.sleep(0.005)
        return time.monotonic() - self.began

    def finish(self, timeout: float) -> float:
        """Wait for a successful exit, and return the wall time since the launch."""
        self._watcher.join(timeout)
        if self.running:
            raise NoResult(f"not done in {timeout:.0f} s")
        if self.child.returncode:
            raise self._failure(f"exited with {self.child.returncode}")
        return self._ended - self.began

    def stop(self) -> None:
        self._sample()
        for end in self.child.terminate, self.child.kill:
            if self.running:
                end()
                self._watcher.join(STOP_SECONDS)

    def _failure(self, what: str) -> NoResult:
        last_words = (self.log().strip() or self.output().strip()).rpartition("\n")[2]
        return NoResult(f"{self.name} {what}: {last_words[:300]}")

    def _watch(self) -> None:
        with open(os.pidfd_open(self.child.pid), "rb", buffering=0) as exit_notice:
            while not select.select([exit_notice], [], [], _SAMPLE_SECONDS)[0]:
                self._sample()
        self._ended = time.monotonic()
        self._sample()
        self.child.wait()

    def _sample(self) -> None:
        """VmHWM is the program's own peak; wait4's would include this process's memory."""
        if self.child.returncode is not None:
            return
        with contextlib.suppress(OSError):
            user, system = self.proc("stat").rpartition(")")[2].split()[11:13]
            self._cpu_seconds = (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
            if peak := self.proc("status").partition("VmHWM:")[2].split():
                self.peak_bytes = max(self.peak_bytes, int(peak[0]) * 1024)


class Workspace(contextlib.ExitStack):
    """The folder is made in $TMPDIR."""

    def __enter__(self) -> Self:
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="rrnc-bench-")))
        self._numbers = itertools.count()
        return self

    def start(
        self,
        name: str,
        command: Sequence[object],
        env: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Process:
        files = self.folder / f"{next(self._numbers)}-{name}"
        process = Process(files, command, env or {}, **options)
        self.callback(process.stop)
        return process
