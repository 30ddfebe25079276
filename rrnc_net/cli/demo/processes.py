"""The demo's processes and its temporary folder. None outlives the demo, however that ends."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rrnc_net.errors import TransferError
from rrnc_net.network.wording import printable

# A killed demo cannot clean up. But its end closes this shell's input, and the shell then ends the
# process group that it leads, which holds the nodes and nothing else.
_KEEPER = 'read -r _; trap "" TERM HUP; kill 0; sleep 1; rm -rf -- "$1"; kill -KILL 0'


class Process:
    """One `rrnc` command. Its output goes to files, so it never waits for a reader."""

    def __init__(self, name: str, arguments: list[str], folder: Path, group: int) -> None:
        self.name = name
        self._log, self._output = folder / f"{name}.log", folder / f"{name}.json"
        # The child finds the very package that the demo runs, whatever the working directory holds.
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        with self._log.open("wb") as log, self._output.open("wb") as output:
            self.popen = subprocess.Popen(
                [sys.executable, "-P", "-m", "rrnc_net", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                env=os.environ | {"PYTHONPATH": path},
                process_group=group,
            )

    @property
    def running(self) -> bool:
        return self.popen.poll() is None

    @property
    def up(self) -> bool:
        return b" is up" in self._log.read_bytes()

    def summary(self) -> dict[str, Any]:
        """What `--json` printed."""
        with suppress(ValueError):
            return dict(json.loads(self._output.read_bytes()))
        raise self.death()

    def death(self) -> TransferError:
        status = self.popen.poll()
        if status is not None and status < 0:
            return TransferError(f"{self.name} was killed by signal {-status}")
        lines = self._log.read_text(errors="replace").splitlines() or ["it gave no reason"]
        return TransferError(f"{self.name} stopped: {printable(lines[-1].removeprefix('rrnc: '))}")


class Processes:
    def __init__(self, folder: Path, group: int, cleanup: ExitStack) -> None:
        self.folder, self._group, self._cleanup = folder, group, cleanup

    def start(self, name: str, *arguments: object) -> Process:
        process = Process(name, list(map(str, arguments)), self.folder, self._group)
        self._cleanup.callback(_end, process.popen)
        return process


@contextmanager
def processes() -> Iterator[Processes]:
    with ExitStack() as last, ExitStack() as first:
        folder = Path(tempfile.mkdtemp(prefix="rrnc-demo-"))
        first.callback(shutil.rmtree, folder, ignore_errors=True)
        keeper = subprocess.Popen(
            ["/bin/sh", "-c", _KEEPER, "rrnc-demo-keeper", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        last.callback(_dismiss, keeper, folder)
        yield Processes(folder, keeper.pid, first)


def _end(popen: "subprocess.Popen[bytes]") -> None:
    popen.kill()  # nothing of a node's is worth keeping
    popen.wait()


def _dismiss(keeper: "subprocess.Popen[bytes]", folder: Path) -> None:
    """A signal may have come between a node's start and its record, or during the cleaning."""
    with keeper, suppress(ProcessLookupError, PermissionError):  # macOS: a group of zombies
        os.killpg(keeper.pid, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)
