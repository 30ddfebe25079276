"""What the demo shows: the network, the transfer as it goes, and what was measured."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn
from rich.text import Text

from rrnc_net.cli.demo.scenario import (
    LAST_LINK_RATE,
    LINK_RATE,
    MALICIOUS,
    WIDTH,
    Glimpse,
    Result,
    Scenario,
    Steered,
)
from rrnc_net.network.model import Model
from rrnc_net.network.rates import show_rate
from rrnc_net.network.wording import printable

_RELAYS = """\
            ┌──> r1 ──┬──> r4 ──┐
  source ───┼──> r2 ──┼──> r5 ──┼──> sink
    ┊       └──> r3 ──┴──> r6 ──┘     ┊"""
_SIDE_CHANNEL = "    └┄┄ hashes and ACKs, in secret ┄┄┄┘"
_ASCII = str.maketrans("┌┐└┘┬┴┼─┊┄", "+++++++-:.")
_LINE_INTERVAL = 1.0

Show = Callable[[Glimpse], None]


class Display:
    def __init__(self, to_stderr: bool) -> None:
        self._out, self._err = (
            Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
            for stderr in (to_stderr, True)
        )

    def introduce(self, scenario: Scenario) -> None:
        what = printable(scenario.file.name) if scenario.file else "random bytes"
        self._say(f"Sending {what} ({decimal(scenario.size)}) through six relays, twice.", "bold")
        rates = f"{show_rate(LINK_RATE)}, or {show_rate(LAST_LINK_RATE)} into the sink"
        self._say(f"Each node is a process, and each link is UDP at {rates}.\n")
        has_side = scenario.model is Model.SECRET_CHANNEL
        if scenario.attack:
            label = f"malicious: {printable(scenario.attack)}"
            self._say(" " * _RELAYS.index(MALICIOUS) + label, "bold red")
        drawing = f"{_RELAYS}\n{_SIDE_CHANNEL}" if has_side else _RELAYS.replace("┊", " ").rstrip()
        picture = Text(drawing.translate(_ASCII) if self._out.options.ascii_only else drawing)
        picture.highlight_words(["source", "sink"], "bold")
        if scenario.attack:
            picture.highlight_words([MALICIOUS], "bold red")
        self._out.print(picture, "", sep="\n")
        self._say("Each of r4, r5 and r6 mixes what all of r1, r2 and r3 send.")
        if not has_side:
            self._say("There is no side channel: hashes and ACKs cross the relays too.")
        self._say("")

    @contextmanager
    def progress(self, size: int) -> Iterator[Show]:
        if not self._err.is_interactive:
            yield _Lines(self._err, size).show
            return
        columns = TextColumn("{task.description}"), BarColumn(20), DownloadColumn()
        note = TextColumn("{task.fields[note]}")
        with Progress(*columns, note, console=self._err, transient=True) as bar:
            task = bar.add_task("starting ", total=size, start=False, note="")

            def show(glimpse: Glimpse) -> None:
                if glimpse.checked_packets:
                    bar.start_task(task)
                    done, note = min(glimpse.received_bytes, size), _pollution(glimpse)
                    bar.update(task, description=_title(glimpse), completed=done, note=note)

            yield show

    def conclude(self, result: Result) -> None:
        if result.generations:
            self._say("1. With a fixed plan, the code corrects whatever arrives.", "bold")
            self._table(_measurements(result))
        if result.steered:
            self._say("2. With steering, the source finds bad links and avoids them.", "bold")
            self._table(_steering(result.steered))
        got = result.received_sha256 or "-"
        self._table([("SHA-256 sent", result.sent_sha256), ("SHA-256 got", got)])
        if result.exact:
            self._say("The digests match: the file arrived exact.", "bold green")
        else:
            self._say(f"The file was not delivered: {printable(result.failure)}", "bold red")

    def _table(self, rows: Iterable[tuple[str, str]]) -> None:
        for label, value in rows:
            self._out.print(Text.assemble((f"{label:<14}", "cyan"), value))
        self._say("")

    def _say(self, line: str, style: str | None = None) -> None:
        encoding = self._out.encoding  # a file's name may not fit it
        self._out.print(line.encode(encoding, "backslashreplace").decode(encoding), style=style)


class _Lines:
    """Progress for a log: a plain line each second."""

    def __init__(self, console: Console, size: int) -> None:
        self._console, self._size, self._due = console, size, 0.0

    def show(self, glimpse: Glimpse) -> None:
        if 0 < glimpse.received_bytes < self._size and time.monotonic() >= self._due:
            self._due = time.monotonic() + _LINE_INTERVAL
            share = glimpse.received_bytes / self._size
            self._console.print(f"{_title(glimpse)}{share:>5.0%}  {_pollution(glimpse)}")


def _title(glimpse: Glimpse) -> str:
    return f"receiving {1 + glimpse.steered} of 2"


def _pollution(glimpse: Glimpse) -> str:
    return f"{glimpse.polluted_packets:,} of {glimpse.checked_packets:,} packets polluted"


def _measurements(result: Result) -> Iterator[tuple[str, str]]:
    generations = result.generations
    yield _polluted(result)
    rank = result.error_rank / generations
    yield "error rank", f"{result.error_rank:,} corrected, {rank:.1f} a generation"
    yield "stages", f"{result.stages:,}, {result.stages / generations:.2f} a generation"
    wrong = f"{result.plain_generations_wrong:,} of {generations:,} generations wrong"
    yield "plain RLNC", f"{wrong}, from the same packets"
    yield "goodput", _goodput(result)


def _steering(steered: Steered) -> Iterator[tuple[str, str]]:
    links = [f"{one['from']} -> {one['to']} ({one['evidence']})" for one in steered.disputes]
    yield "disputed", ", ".join(links) or "no link"
    yield _polluted(steered)
    honest = show_rate(WIDTH * LAST_LINK_RATE)
    yield "goodput", f"{_goodput(steered)}; the honest paths carry {honest}"


def _polluted(counts: Result | Steered) -> tuple[str, str]:
    polluted, checked = counts.polluted_packets, counts.checked_packets
    # Rounded down, so that 100% means every one.
    share = f"{1000 * polluted // max(checked, 1) / 10:g}%"
    return "polluted", f"{polluted:,} of {checked:,} packets at the sink ({share})"


def _goodput(counts: Result | Steered) -> str:
    return f"{counts.mbit_per_second:g} Mbit/s for {counts.seconds:.1f} s"
