"""Released daemons work beside current ones, and what they stored is still used."""

import json
import sys
from pathlib import Path
from signal import SIGKILL, SIGTERM

import pytest

from tests.deploy.tools import run
from tests.e2e.helpers import arrived, names_in, under_way
from tests.release.builds import CURRENT
from tests.release.deployment import ROLES, contents

pytestmark = pytest.mark.slow


def assert_runs(process, build):
    """Python takes a package's extensions from the folder of its modules."""
    if sys.platform == "linux":
        maps = Path(f"/proc/{process.up().popen.pid}/maps").read_text().splitlines()
        files = {Path(line.split(maxsplit=5)[-1]) for line in maps if "/rrnc_net/" in line}
        assert all(file.is_relative_to(build.package.resolve()) for file in files), files
        assert {"_native", "_mmsg"} <= {file.name.partition(".")[0] for file in files}


@pytest.mark.parametrize("old_role", ROLES)
def test_a_network_of_old_and_new_daemons_delivers(deploy, release, model, old_role):
    net = deploy(model)
    builds = dict.fromkeys(ROLES, CURRENT) | {old_role: release}
    for name, size in {"tree/long": 400_000, "tree/deep/café": 100, "tree/empty": 0}.items():
        net.file(name, size)
    # The source cannot finish before the sink is there, nor the sink before the relay.
    arguments = {"source": [net.folder / "tree"], "sink": ["--once"], "relay": []}
    nodes = {}
    for role in arguments:
        nodes[role] = net.start(builds[role], role, *arguments[role])
        if role == old_role:
            assert_runs(nodes[role], release)
    assert nodes["source"].finish() == nodes["sink"].finish() == nodes["relay"].finish(SIGTERM) == 0
    assert contents(net.out / "tree") == contents(net.folder / "tree")
    assert nodes["sink"].summary["files"] == 3


@pytest.mark.parametrize(
    ("model", "upgraded"), [("secret-channel", ROLES), ("shared-secret", ["sink"])]
)
def test_a_transfer_that_the_release_began_is_resumed(deploy, release, model, upgraded):
    net = deploy(model, rate="8mbit")
    paths = net.file("a.txt", 100), net.file("b.bin", 2_500_000)
    arguments = {"relay": [], "sink": ["--once"], "source": paths}
    nodes = {role: net.start(release, role, *arguments[role]) for role in arguments}
    written = under_way(nodes["sink"], net.out)
    for node in nodes.values():
        node.popen.kill()
    assert [node.finish() for node in nodes.values()] == [-SIGKILL] * 3
    assert "b.bin" not in names_in(net.out)

    builds = dict.fromkeys(ROLES, release) | dict.fromkeys(upgraded, CURRENT)
    nodes = {role: net.start(builds[role], role, *arguments[role]) for role in arguments}
    assert nodes["source"].finish() == nodes["sink"].finish() == 0
    assert all(arrived(path, net.out) for path in paths)
    assert nodes["sink"].summary["resumed_at"] >= written
    assert nodes["source"].summary["resumed_at"] >= written


def test_a_released_sink_gets_what_it_can_and_the_source_says_what_not(deploy, release):
    net = deploy("secret-channel")
    tree = net.file("tree/file", 1000).parent
    net.file("tree/excluded.o", 10)
    (tree / "link").symlink_to("file")
    net.start(CURRENT, "relay")
    net.start(release, "sink")
    assert "--dry-run cannot ask it" in net.start(CURRENT, "source", "-n", tree).failure()
    assert names_in(net.out) == []
    source = net.start(CURRENT, "source", "-a", "--exclude", "*.o", tree)
    assert source.finish() == 0 and names_in(net.out / "tree") == ["file"]
    assert source.lines("-a cannot be honoured") and "newer sink" in source.lines()[-1]["hint"]
    assert source.summary["sent"] == ["tree/file"]


def test_what_the_release_watched_and_delivered_is_not_sent_again(deploy, release):
    net = deploy("secret-channel")
    early, changed = net.file("outbox/early", 1000), net.file("outbox/changed", 1000)
    state = early.parent / ".rrnc-watch"
    net.start(CURRENT, "relay")
    net.start(CURRENT, "sink")
    source = net.start(release, "source", "--watch", early.parent)
    source.until(
        lambda: state.exists() and all(n in state.read_bytes() for n in (b"early", b"chan"))
    )
    assert source.finish(SIGTERM) == 0
    for path in early, changed:
        (net.out / path.name).unlink()  # so that sending it again shows

    net.file("outbox/changed", 2000)
    late = net.file("outbox/late", 1000)
    source = net.start(CURRENT, "source", "--watch", early.parent)
    source.until(lambda: sum(line["files"] for line in source.lines("delivered")) >= 2)
    assert source.finish(SIGTERM) == 0
    assert names_in(net.out) == ["changed", "late"]
    assert arrived(changed, net.out) and arrived(late, net.out)


def test_the_released_network_files_mean_the_same(release):
    """Hosts must agree on the fingerprint and on every quota."""
    program = (
        "import sys; from rrnc_net.cli.main import rrnc\n"
        "for file in sys.argv[1:]:\n"
        "    rrnc(['plan', file, '--json'], standalone_mode=False); print(',')"
    )
    files = sorted(release.tree.glob("configs/*.toml"))

    def meanings(build):
        output = run(*build.python, "-c", program, *files).stdout
        for plan in json.loads(f"[{output.rstrip().removesuffix(',')}]"):
            yield {
                (plan["fingerprint"], sink, quota["from"], quota["to"], quota["slots"])
                for sink, facts in plan["sinks"].items()
                for quota in facts["quotas"]
            }

    old = list(meanings(release))
    assert len(old) == len(files) > 0
    assert list(meanings(CURRENT)) == old
