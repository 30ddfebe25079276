"""The processes that are timed. Contenders are values, so rows that need the same one share it."""

import statistics
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from benchmarks.harness import quinn
from benchmarks.harness.data import MB, Sample, make_sample
from benchmarks.harness.memory import keep_backed
from benchmarks.harness.processes import START_SECONDS, Missing, NoResult, Workspace
from benchmarks.harness.rig import RRNC, Rig, on_loopback, wait_up
from rrnc_net.network.model import DEFAULT_GENERATION_SIZE, DEFAULT_MTU, Model
from rrnc_net.network.shapes import layered

_SLOWEST = 2 * MB  # bytes a second, below which a run is given up
_CPU_TICK_SECONDS = 0.01
_MOST_BACKED_BYTES = 2000 * MB  # for the copy of a file and the daemons
_NEEDED_IMPORTS = (
    "import asyncio, blake3, click, msgpack, numpy, structlog, uvloop,"
    " cryptography.hazmat.primitives.ciphers.aead"
)

Figures = dict[str, float]


class Contender(Protocol):
    def run(self, arena: "Arena") -> Figures: ...


class Arena:
    """Runs contenders in turns, and keeps their figures and their input files."""

    def __init__(self, space: Workspace, verbose: bool) -> None:
        self.verbose = verbose
        self._space = space
        self._samples: dict[int, Sample] = {}
        self._runs: dict[Contender, list[Figures]] = {}
        self._errors: dict[Contender, NoResult | Missing] = {}

    def sample(self, size: int) -> Sample:
        if size not in self._samples:
            self._samples[size] = make_sample(self._space.folder / f"sample{size}", size)
            self._space.enter_context(keep_backed(min(2 * size, _MOST_BACKED_BYTES)))
        return self._samples[size]

    def compete(self, contenders: Iterable[Contender], repeats: int) -> None:
        """Bring each up to `repeats` runs. One failure disqualifies: a median would hide it."""
        entrants = dict.fromkeys(contenders)
        for turn in range(repeats):
            for contender in entrants:
                runs = self._runs.setdefault(contender, [])
                if len(runs) > turn or contender in self._errors:
                    continue
                try:
                    runs.append(contender.run(self))
                    outcome = ", ".join(f"{name} {value:.4g}" for name, value in runs[-1].items())
                except (NoResult, Missing) as error:
                    self._errors[contender], outcome = error, repr(error)
                print(f"  {turn + 1}/{repeats} {contender}: {outcome}", flush=True)

    def values(self, contender: Contender, figure: str) -> list[float]:
        if contender in self._errors:
            raise self._errors[contender]
        return [run[figure] for run in self._runs[contender]]

    def median(self, contender: Contender, figure: str) -> float:
        return statistics.median(self.values(contender, figure))


@dataclass(frozen=True)
class Transfer:
    """Figures: MB/s by the "wall" time and by the "transfer" alone, and each role's peak MB.

    For each role there is also "ROLE cpu": MB for a second of its CPU time, without its start-up.
    """

    size: int
    model: Model = Model.SECRET_CHANNEL
    relays: int = 1
    polluted: bool = False
    offload: bool = True
    generation_size: int = DEFAULT_GENERATION_SIZE
    mtu: int = DEFAULT_MTU
    version: int = 2

    def __str__(self) -> str:
        plain = vars(Transfer(self.size))
        unusual = (f"{name}={value}" for name, value in vars(self).items() if value != plain[name])
        return " ".join([f"rrnc {self.size / MB:g} MB", *unusual])

    def run(self, arena: Arena) -> Figures:
        sample = arena.sample(self.size)
        network = layered(
            [self.relays] if self.relays else [],
            model=self.model,
            mtu=self.mtu,
            generation_size=self.generation_size,
        )
        env = {} if self.offload else {"RRNC_OFFLOAD": "off"}
        with Workspace() as space:
            rig = Rig(
                space, on_loopback(network), env=env, verbose=arena.verbose, version=self.version
            )
            rig.start_relays({"r1": "pollute"} if self.polluted else None)
            rig.start_sinks()
            rig.wait_up()
            started = {name: daemon.cpu_seconds() for name, daemon in rig.daemons.items()}
            timing = rig.send(sample, START_SECONDS + self.size / _SLOWEST)
            if self.polluted:
                rig.check_polluted()
        figures = {name: self.size / MB / seconds for name, seconds in timing._asdict().items()}
        for role, node in {"source": "source", "relay": "r1", "sink": "sink"}.items():
            if daemon := rig.daemons.get(node):
                seconds = daemon.cpu_seconds() - started.get(node, started["sink"])
                figures[role] = daemon.peak_bytes / MB
                figures[f"{role} cpu"] = self.size / MB / max(seconds, _CPU_TICK_SECONDS)
        return figures


@dataclass(frozen=True)
class Quinn:
    """Figure: MB/s of the "transfer", from the handshake until the file is on disk."""

    size: int

    def __str__(self) -> str:
        return f"quinn {self.size / MB:g} MB"

    def run(self, arena: Arena) -> Figures:
        sample, timeout = arena.sample(self.size), START_SECONDS + self.size / _SLOWEST
        with Workspace() as space:
            seconds = quinn.seconds_of(quinn.start(space, sample, "cubic"), timeout)
            sample.check(space.folder / quinn.COPY)
        return {"transfer": self.size / MB / seconds}


@dataclass(frozen=True)
class StartUp:
    """Figures: seconds until each daemon is up, for "help", and for the bare "imports"."""

    def __str__(self) -> str:
        return "start-up"

    def run(self, arena: Arena) -> Figures:
        with Workspace() as space:
            commands = {
                "help": [*RRNC, "--help"],
                "imports": [sys.executable, "-c", _NEEDED_IMPORTS],
            }
            figures = {
                name: space.start(name, command, {"OPENBLAS_NUM_THREADS": "1"}).finish(
                    START_SECONDS
                )
                for name, command in commands.items()
            }
            rig = Rig(space, on_loopback(layered([1])), version=2)
            outbox = space.folder / "outbox"
            outbox.mkdir()
            return figures | {
                "relay": wait_up(rig.start("r1")),
                "sink": wait_up(rig.start("sink", "--out", rig.inbox("sink"))),
                "source": wait_up(rig.start("source", "--watch", outbox)),
            }
