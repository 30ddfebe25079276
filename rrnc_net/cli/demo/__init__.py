"""`rrnc demo`."""

import json
import signal
import sys
from dataclasses import asdict
from pathlib import Path
from typing import NoReturn

import click

from rrnc_net import attacks
from rrnc_net.cli import completion
from rrnc_net.cli.demo.display import Display
from rrnc_net.cli.demo.scenario import Scenario
from rrnc_net.errors import TransferError
from rrnc_net.network.model import Model

_JSON_VERSION = 1
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_EXAMPLES = """\b
Examples:
  rrnc demo
  rrnc demo holiday.mp4
  rrnc demo --model shared-secret --attack flood
  rrnc demo --json | jq .mbit_per_second
"""


class _Interruption(BaseException):
    """No `except Exception` on the way may swallow a signal."""


@click.command("demo", epilog=_EXAMPLES)
@click.argument("file", required=False, type=click.Path(path_type=Path, readable=False))
@click.option(
    "--model",
    type=click.Choice([model.value for model in Model], case_sensitive=False),
    default=Model.SECRET_CHANNEL.value,
    show_default=True,
    help="Whether hashes and ACKs have a side channel, or cross the relays too.",
)
@click.option(
    "--attack",
    default="pollute",
    show_default=True,
    metavar="KIND",
    shell_complete=completion.attack_kinds,
    help=f"What the malicious relay does: {', '.join(attacks.KINDS)}; none; or MODULE:NAME for "
    "an attack of your own.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def command(file: Path | None, model: str, attack: str, as_json: bool) -> None:
    """Send FILE, or random bytes, through two layers of three relays, of which one is malicious.

    It goes twice: with a fixed plan, and then with steering. Every node is a process of its own,
    on loopback. The copies go to a temporary folder, and are removed afterwards. The exit status
    is 0 only if both were exact.
    """
    scenario = Scenario(Model(model), None if attack.strip().lower() == "none" else attack, file)
    display = Display(to_stderr=as_json)
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _interrupt)
    try:
        display.introduce(scenario)
        with display.progress(scenario.size) as show:
            result = scenario.run(show)
        if as_json:
            click.echo(json.dumps({"version": _JSON_VERSION} | asdict(result), indent=2))
        else:
            display.conclude(result)
    except _Interruption:
        raise TransferError("the demo was interrupted") from None
    sys.exit(0 if result.exact else 1)


def _interrupt(*_: object) -> NoReturn:
    for number in _SIGNALS:  # a second signal must not cut the cleaning up short
        signal.signal(number, signal.SIG_IGN)
    raise _Interruption
