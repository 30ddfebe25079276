"""Both builds do the same work, and each JSON key and metric of the release must appear again."""

import json
import socket
from http.client import HTTPConnection
from signal import SIGTERM

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.release.builds import CURRENT
from tests.release.deployment import ROLES

pytestmark = pytest.mark.slow


def keys(value, path=""):
    """Each key's path, with the JSON type of its value."""
    is_number = type(value) in (int, float)
    yield f"{path}: {'number' if is_number else type(value).__name__}"
    if isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(".drops"):  # whose keys depend on the run
        for key, item in value.items():
            yield from keys(item, f"{path}.{key}")


def assert_kept(old, new):
    assert old["version"] == new["version"]
    assert set(keys(old)) - set(keys(new)) == set()


def test_the_keys_of_plan(release):
    arguments = "plan", release.tree / "configs" / "mesh.toml", "--bad", "r1,r4", "--json"
    assert_kept(*(json.loads(build.rrnc(*arguments).stdout) for build in (release, CURRENT)))


def test_the_keys_of_demo(release, tmp_path):
    (tmp_path / "file").write_bytes(bytes(100_000))
    arguments = "demo", tmp_path / "file", "--json"
    assert_kept(*(json.loads(build.rrnc(*arguments).stdout) for build in (release, CURRENT)))


@pytest.mark.parametrize("delivered", [True, False])
def test_the_keys_of_summaries_and_logs(deploy, release, delivered):
    net = deploy("secret-channel")
    file = net.file("tree/file", 1000)
    (file.parent / "skipped").symlink_to(file)
    if not delivered:
        net.file("out/tree/file", 10)
    net.start(CURRENT, "relay")

    def outputs(build):
        nodes = net.start(build, "sink", "--once"), net.start(build, "source", file.parent)
        for node in nodes:
            assert node.finish() == (0 if delivered else 1)
        verdict = "delivered" if delivered else "not delivered"
        return [node.summary | {"log": node.lines(verdict)} for node in nodes]

    for old, new in zip(outputs(release), outputs(CURRENT), strict=True):
        assert old["log"] and old["links"]
        assert_kept(old, new)


def scrape(address):
    """Each metric with its type, and each of its samples with the names of its labels."""
    connection = HTTPConnection(address.host, address.port)
    try:
        connection.request("GET", "/metrics")
        page = connection.getresponse().read().decode()
    except ConnectionError:
        return set()
    finally:
        connection.close()
    families = list(text_string_to_metric_families(page))
    samples = {(s.name, *sorted(s.labels)) for family in families for s in family.samples}
    return samples | {(family.name, family.type) for family in families}


def free_tcp_address(net):
    """`free_address` holds the TCP port, which is the one that is needed here."""
    with socket.create_server((net.addresses["sink"].host, 0)) as server:
        return type(net.addresses["sink"])(*server.getsockname())


@pytest.mark.parametrize("role", ROLES)
def test_metrics_and_their_labels(deploy, release, role):
    net = deploy("secret-channel")
    (net.folder / "outbox").mkdir()
    arguments = ["--watch", net.folder / "outbox"] if role == "source" else []
    target, neighbour = (
        net.addresses[name] for name in (role, "sink" if role == "relay" else "relay")
    )

    def metrics(build):
        address = free_tcp_address(net)
        node = net.start(build, role, *arguments, "--metrics", address).up()

        def with_drops():
            """A drop has a sample only once it has happened: from a neighbour, and a stranger."""
            for port in neighbour.port, 0:
                with socket.socket(type=socket.SOCK_DGRAM) as sender:
                    sender.bind((neighbour.host, port))
                    sender.sendto(b"junk", (target.host, target.port))
            found = scrape(address)
            return sum("reason" in sample for sample in found) >= 2 and found

        found = node.until(with_drops)
        assert node.finish(SIGTERM) == 0
        return found

    assert metrics(release) - metrics(CURRENT) == set()
