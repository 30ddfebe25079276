"""python -m benchmarks.tunnel"""

from pathlib import Path

import click

from benchmarks.harness.command import COUNT, benchmark, conclude
from benchmarks.harness.processes import Missing, NoResult
from benchmarks.harness.report import Report, Table, absent
from benchmarks.tunnel.contenders import OURS, PEERS
from benchmarks.tunnel.rows import ROWS, Run
from tests.support import netns

TABLE = Table("cases", ["case", *OURS, *PEERS])


@benchmark(ROWS)
@click.option("--seconds", type=COUNT, default=10, help="About how long each run lasts.")
@click.option("--peers/--no-peers", default=True, help="Run kcptun and socat too.")
def main(rows: list[str], seconds: int, peers: bool, verbose: bool, root: Path | None) -> None:
    """Measure `rrnc tunnel` and its peers, in network namespaces. It needs root."""
    if reason := netns.available():
        raise click.ClickException(reason)
    report = Report("tunnel", [TABLE], list(ROWS), f"runs of {seconds} s", root)
    for name in rows:
        row = ROWS[name]
        for column, contender in (OURS | PEERS if peers and row.with_peers else OURS).items():
            try:
                cell = row.measure(Run(contender, seconds, verbose))
            except (NoResult, Missing) as error:
                cell = report.failure(error) if column in OURS else absent(error)
            report.add(TABLE, name, row.label, {column: cell})
    conclude(report)


if __name__ == "__main__":
    main()
