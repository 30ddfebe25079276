"""What is measured through each contender."""

import json
import signal
import time
from collections.abc import Callable
from functools import partial
from statistics import median, quantiles
from typing import Any, NamedTuple

from benchmarks.harness.data import MB
from benchmarks.harness.processes import NoResult, Process, require
from benchmarks.harness.report import Cell
from benchmarks.network.testbed import MBIT
from benchmarks.tunnel.contenders import BULK_PORT, ECHO_PORT, UDP_PORT, Bed, Contender, bed
from benchmarks.tunnel.probes import HOST
from rrnc_net import limits
from rrnc_net.network.model import Model, Network
from rrnc_net.network.shapes import layered

_RATE = int(100 * MBIT)
_WARM_UP_SECONDS = 2
_PATIENCE_SECONDS = 60
_CONNECTIONS = 100_000


class Run(NamedTuple):
    contender: Contender
    seconds: int
    verbose: bool


class Row(NamedTuple):
    label: str
    measure: Callable[[Run], Cell]
    with_peers: bool = True


def _chain(hops: int) -> Network:
    return layered([1] * (hops - 1), model=Model.SHARED_SECRET, rate=_RATE)


def _result(process: Process, run: Run) -> Any:
    process.finish(2 * run.seconds + _PATIENCE_SECONDS)
    return json.loads(process.output().removeprefix("ready"))


def _serve(where: Bed, *arguments: object) -> Process:
    server = where.probe("sink", *arguments)
    server.wait_until(server.output)
    return server


def _upload(where: Bed, seconds: int) -> Process:
    """Returns the server, whose count stands even if the client's last words are slow to come."""
    require("iperf3")
    options = "--json", "--port", BULK_PORT
    server = where.start("sink", "iperf3", "--server", "--one-off", "--bind", HOST, *options)
    server.wait_until(lambda: f"0100007F:{BULK_PORT:04X} " in server.proc("net/tcp"))
    where.start(
        "source", "iperf3", "--client", HOST, "--time", seconds + _WARM_UP_SECONDS, *options
    )
    return server


def _goodput(server: Process, run: Run) -> float:
    summary = _result(server, run)
    steady = [one["sum"] for one in summary["intervals"]][_WARM_UP_SECONDS:][: run.seconds]
    if len(steady) < run.seconds:
        raise NoResult(summary.get("error", "iperf3 ended early"))
    return 8 * sum(one["bytes"] for one in steady) / sum(one["seconds"] for one in steady)


def _round_trips(where: Bed, run: Run) -> list[float]:
    _serve(where, "echo_server", ECHO_PORT)
    return [
        1000 * trip for trip in _result(where.probe("source", "echo", ECHO_PORT, run.seconds), run)
    ]


def _spread(trips: list[float]) -> Cell:
    worst = quantiles(trips, n=100, method="inclusive")[-1] if len(trips) > 1 else trips[0]
    return Cell(f"{median(trips):.1f}, {worst:.0f}", worst)


def _bulk(loss: float, run: Run) -> Cell:
    with bed(_chain(4), loss, run.contender, run.verbose) as where:
        share = _goodput(_upload(where, run.seconds), run) / _RATE / (1 - loss)
    return Cell(f"{share:.2f}", share)


def _echo(loss: float, run: Run) -> Cell:
    with bed(_chain(4), loss, run.contender, run.verbose) as where:
        return _spread(_round_trips(where, run._replace(seconds=2 * run.seconds)))


def _hop(run: Run) -> Cell:
    medians = []
    for hops in 1, 4:
        with bed(_chain(hops), 0.0, run.contender, run.verbose) as where:
            medians.append(median(_round_trips(where, run)))
    added = (medians[1] - medians[0]) / 3
    return Cell(f"{medians[1]:.2f}, {added:.2f}", added)


def _echo_beside_bulk(loss: float, run: Run) -> Cell:
    with bed(_chain(4), loss, run.contender, run.verbose) as where:
        server = _upload(where, run.seconds + 1)
        time.sleep(_WARM_UP_SECONDS)
        cell = _spread(_round_trips(where, run))
        share = _goodput(server, run) / _RATE / (1 - loss)
    return cell._replace(text=f"{cell.text}; {share:.2f}")


def _datagrams(run: Run) -> Cell:
    paths = layered([3], model=Model.SHARED_SECRET, rate=int(10 * MBIT))
    switch = "benchmarks.network.switch:Switch"
    with bed(paths, 0.05, run.contender, run.verbose, r2=switch) as where:
        server = _serve(where, "count_datagrams", UDP_PORT, limits.DATAGRAM_SECONDS)
        sender = where.probe("source", "send_datagrams", UDP_PORT, 2 * run.seconds, int(5 * MBIT))
        time.sleep(run.seconds / 2)
        where.daemons["r1"].child.kill()
        where.daemons["r2"].child.send_signal(signal.SIGUSR1)
        sent, counts = _result(sender, run), _result(server, run)
        if '"evidence": "junk"' not in where.daemons["source"].log():
            raise NoResult("the attack spoilt no link")
    share = counts["arrived"] / sent
    return Cell(f"{share:.2%}, {counts['wrong']} wrong, {counts['twice']} twice", share)


def _churn(run: Run) -> Cell:
    with bed(_chain(2), 0.0, run.contender, run.verbose) as where:
        _serve(where, "echo_server", ECHO_PORT)
        peaks, began = [], time.monotonic()
        for part in 0.25, 0.75:
            where.probe("source", "churn", ECHO_PORT, int(part * _CONNECTIONS)).finish(600)
            peaks.append([where.daemons[name].peak_bytes / MB for name in ("source", "r1", "sink")])
        rate = _CONNECTIONS / (time.monotonic() - began)
    first, last = ("/".join(f"{peak:.0f}" for peak in moment) for moment in peaks)
    return Cell(f"{first}, then {last}; {rate:,.0f} a second")


def _by_loss(name: str, label: str, measure: Callable[..., Cell], *losses: int) -> dict[str, Row]:
    return {
        f"{name}-{loss}": Row(label.format(f"{loss}% loss"), partial(measure, loss / 100))
        for loss in losses
    }


ROWS = {
    **_by_loss("bulk", "one upload, {}: share", _bulk, 0, 10, 20),
    **_by_loss("echo", "echo, {}: median and 99th percentile, ms", _echo, 10, 20),
    "hop": Row("echo, no loss: median, and what a hop adds, ms", _hop),
    **_by_loss(
        "beside",
        "echo beside an upload, {}: median, 99th percentile; share",
        _echo_beside_bulk,
        0,
        10,
    ),
    "udp": Row("UDP, while one path dies and one pollutes", _datagrams, with_peers=False),
    "churn": Row("peak MB after 25,000 connections, and 100,000", _churn, with_peers=False),
}
