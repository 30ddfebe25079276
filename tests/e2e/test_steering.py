"""What a user sees of a dispute, with real daemons."""

import re
import socket

import pytest
from click.testing import CliRunner

from rrnc_net.cli.main import rrnc
from rrnc_net.lab.loopback import free_addresses
from rrnc_net.network.model import Model
from rrnc_net.network.shapes import layered
from rrnc_net.testing import local_network
from tests.api.helpers import noise
from tests.e2e.helpers import arrived, random_file
from tests.support.processes import until as wait_until


def test_the_log_the_summary_the_metrics_and_status_name_the_link(deploy):
    cluster = deploy([2], Model.SECRET_CHANNEL, version=2, rate=4_000_000)
    cluster.relay("--attack", "pollute")
    cluster.relay(node="r2")
    cluster.sink()
    (outbox := cluster.folder / "outbox").mkdir()
    path = random_file(cluster, 1_500_000).rename(outbox / "data.bin")
    (metrics,) = free_addresses(1, socket.SOCK_STREAM)
    source = cluster.source("--watch", outbox, "--metrics", str(metrics))
    line = source.logged("link is disputed")
    assert (line["link"], line["why"].startswith("sink says")) == ("r1 -> sink", True)
    shown = CliRunner().invoke(rrnc, ["status", str(metrics), "--interval", "0.01"]).output
    assert re.search(r"(?s)either end may be lying.*\nr1 -> sink +\w+ +sink says", shown)
    wait_until(lambda: source.output.endswith(b"\n"))
    links = {(one["from"], one["to"], one["evidence"]) for one in source.summary["disputes"]}
    assert ("r1", "sink", line["evidence"]) in links and source.summary["plans"]
    assert arrived(path, cluster.out)


@pytest.mark.parametrize("fixed", [False, True])
async def test_the_api_lists_disputes_unless_the_plan_is_fixed(tmp_path, fixed):
    network, data = layered([2], rate=4_000_000), noise(800_000)
    async with local_network(
        tmp_path, network, attacks={"r1": "pollute"}, version=2, fixed_plan=fixed, timeout=120
    ) as net:
        await net.source.send_bytes(data, "file")
        for _ in range(0 if fixed else 10):  # a starved host may take longer to audit
            if not net.source.disputes:
                await net.source.send_bytes(data, "file")
        assert (("r1", "sink") in net.source.disputes) != fixed
        assert net.sink.counts().links["r1"].polluted_packets
    assert (tmp_path / "sink" / "file").read_bytes() == data
