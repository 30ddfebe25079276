"""What the demo shows: the network, the transfer as it goes, and what was measured."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn
from rich.text import Text

from rrnc_net.cli.demo.scenario import LINK_RATE, MALICIOUS, WIDTH, Glimpse, Result, Scenario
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
        self._say(f"Sending {what} ({decimal(scenario.size)}) through six relays.", "bold")
        self._say(f"Each node is a process, and each link is UDP at {show_rate(LINK_RATE)}.\n")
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
                    bar.update(task, description="receiving", completed=done, note=note)

            yield show

    def conclude(self, result: Result) -> None:
        rows = [*_measurements(result)] if result.generations else []
        rows += ("SHA-256 sent", result.sent_sha256), ("SHA-256 got", result.received_sha256 or "-")
        for label, value in rows:
            self._out.print(Text.assemble((f"{label:<14}", "cyan"), value))
        if result.exact:
            self._say("\nThe digests match: the file arrived exact.", "bold green")
        else:
            self._say(f"\nThe file was not delivered: {printable(result.failure)}", "bold red")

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
            self._console.print(f"receiving{share:>5.0%}  {_pollution(glimpse)}")


def _pollution(glimpse: Glimpse) -> str:
    return f"{glimpse.polluted_packets:,} of {glimpse.checked_packets:,} packets polluted"


def _measurements(result: Result) -> Iterator[tuple[str, str]]:
    generations, checked = result.generations, result.checked_packets
    # Rounded down, so that 100% means every one.
    share = f"{1000 * result.polluted_packets // max(checked, 1) / 10:g}%"
    yield "polluted", f"{result.polluted_packets:,} of {checked:,} packets at the sink ({share})"
    rank = result.error_rank / generations
    yield "error rank", f"{result.error_rank:,} corrected, {rank:.1f} a generation"
    yield "stages", f"{result.stages:,}, {result.stages / generations:.2f} a generation"
    goodput = f"{result.mbit_per_second:g} Mbit/s for {result.seconds:.1f} s"
    honest = (WIDTH - (result.attack is not None)) * LINK_RATE
    yield "goodput", f"{goodput}; the honest paths carry {show_rate(honest)}"
    wrong = f"{result.plain_generations_wrong:,} of {generations:,} generations wrong"
    yield "plain RLNC", f"{wrong}, from the same packets"
