"""Builds docker/Dockerfile and runs docker-compose.yml, both as they are."""

import hashlib
import ipaddress
import os
import re
import runpy
import secrets
import shutil
import sys

import pytest

from tests.deploy import containers
from tests.deploy.containers import Compose, execute, logs
from tests.deploy.tools import ROOT, run, wait_for

# One worker builds the image, while another installs packages.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compose")]

UP = ["up", "--build", "--exit-code-from", "sink"]
FIRST_LAYER, LAST_LAYER = ["r1", "r2", "r3"], ["r4", "r5", "r6"]


@pytest.fixture(scope="module")
def built(tmp_path_factory, wheelhouse, copy_project):
    """The project's folder, and the variables that name its images."""
    if not containers.engine_answers():
        pytest.skip("no Docker engine answers")
    if reason := containers.missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    tag = secrets.token_hex(4)
    images = {"RRNC_BASE_IMAGE": f"rrnc-test-base:{tag}", "RRNC_IMAGE": f"rrnc-test:{tag}"}
    project = copy_project()
    wheelhouse.stock(containers.SUITE_PYTHON)
    shutil.copytree(wheelhouse.path, project / "docker" / "wheelhouse", copy_function=os.link)
    try:
        base = tmp_path_factory.mktemp("base")
        containers.import_base_image(base, images["RRNC_BASE_IMAGE"], tag)
        Compose(project, f"rrnc-test-{tag}", **images)("build")
        yield project, images
    finally:
        containers.remove_images(tag)
        shutil.rmtree(project)
    assert tag not in run("docker", "images").stdout


@pytest.fixture
def compose_with(built):
    project, images = built
    made = []

    def make(**variables):
        made.append(Compose(project, f"rrnc-test-{secrets.token_hex(4)}", **images, **variables))
        return made[-1]

    yield make
    for compose in made:
        compose.remove()


def check_verdict(log):
    """Returns the digest."""
    [sent], [received] = (
        re.findall(rf"SHA-256 {w} +(\w{{64}})", log) for w in ("sent", "received")
    )
    assert sent == received and "OK: the digests match." in log
    for harm in ("polluted packets", "error rank corrected", "a plain decoder +got"):
        assert re.search(rf"{harm} +[1-9]", log), log
    return sent


def test_the_documented_command(compose_with):
    for page in ("docs/docker.md", "docker-compose.yml"):
        assert f"docker compose {' '.join(UP)}\n" in (ROOT / page).read_text()
    compose = compose_with(RRNC_TIMEOUT=300)
    story = compose(*UP).stdout
    check_verdict(story)
    assert re.search(r"link is disputed .*r2 -> r", story)
    before, after = map(int, re.findall(r"a plain decoder +got (\d+) of", story))
    assert after < before
    assert story.count("--identity /identity/node.id") == 10 and "rrnc-identity-" not in story
    assert story.count("this relay is malicious") == 1
    assert story.count("model=secret-channel") == 10 and "kernel=numpy" not in story
    assert not any(one["State"]["Running"] for one in compose.containers().values())


def test_an_unknown_attack_fails_the_run(compose_with):
    done = compose_with(RRNC_ATTACK="polute")("up", "--exit-code-from", "sink", check=False)
    assert done.returncode != 0
    assert "polute" in done.stdout and "pollute" in done.stdout
    assert "OK" not in done.stdout


def test_an_own_file_survives_new_relay_containers(compose_with, tmp_path):
    file, content = tmp_path / "holiday photo.raw", os.urandom(8_000_000)
    file.write_bytes(content)
    file.chmod(0o644)
    # At this rate the first transfer lasts 8 s or more, however fast the machine is.
    compose = compose_with(
        RRNC_MODEL="shared-secret", RRNC_FILE=file, RRNC_RATE="4mbit", RRNC_TIMEOUT=300
    )
    compose("up", "--detach")
    before = compose.containers()
    sink = before["sink"]
    wait_for(lambda: re.search(r"receiving +bytes=[1-9]", logs(sink)), lambda: logs(sink))
    # With the whole layer gone, the rest of the file can only pass through new containers.
    run("docker", "stop", *(before[name]["Id"] for name in LAST_LAYER))
    assert "delivered" not in logs(sink)
    check_isolation(before)
    wait_for(lambda: health(compose) == {"healthy"}, lambda: health(compose))

    compose("up", "--detach", "--no-deps", "--force-recreate", *LAST_LAYER)
    after = compose.containers()
    assert [name for name in sorted(after) if after[name]["Id"] != before[name]["Id"]] == LAST_LAYER
    assert run("docker", "wait", sink["Id"]).stdout == "0\n", logs(sink)
    assert "model=shared-secret" in logs(sink)
    assert check_verdict(logs(sink)) == hashlib.sha256(content).hexdigest()
    run("docker", "cp", f"{sink['Id']}:/inbox", tmp_path)
    assert (tmp_path / "inbox" / file.name).read_bytes() == content


def health(compose):
    states = [one["State"] for one in compose.containers().values()]
    return {state["Health"]["Status"] for state in states if state["Running"]}


def check_isolation(services):
    def networks(name):
        return set(services[name]["NetworkSettings"]["Networks"])

    [side] = networks("source") & networks("sink")
    for name in FIRST_LAYER + LAST_LAYER:
        assert side not in networks(name)
        assert {mount["Destination"] for mount in services[name]["Mounts"]} == {
            "/identity",
            "/public",
        }
    volumes = [(m["Destination"], m["Source"]) for one in services.values() for m in one["Mounts"]]
    private = {source for place, source in volumes if place == "/identity"}
    assert len(private) == sum(source in private for _, source in volumes) == len(services)
    assert not any(one["HostConfig"]["PortBindings"] for one in services.values())

    places = "/identity /public /digest /tmp /opt/demo /proc/1/environ"
    search = f"grep -rlsE 'rrnc-identity-1:[0-9a-f]{{64}}' {places} || true"
    for name in ("source", "r2", "sink"):
        assert execute(services[name], search) == "/identity/node.id\n"
        assert execute(services[name], "id -u; grep CapBnd /proc/1/status").split() == [
            *("10001", "CapBnd:", "0" * 16)
        ]


def test_the_side_socket_is_on_the_side_network_only(compose_with):
    compose = compose_with(RRNC_TIMEOUT=300, RRNC_RATE="100kbit")  # too slow to finish
    compose("up", "--detach")
    sink = compose.containers()["sink"]
    wait_for(lambda: "sink is up" in logs(sink), lambda: logs(sink))
    sockets = re.findall(rf"^ *\d+: (\w+):{7001:X} ", execute(sink, "cat /proc/net/udp*"), re.M)
    found = {ipaddress.ip_address(int(one, 16).to_bytes(4, sys.byteorder)) for one in sockets}
    side = sink["NetworkSettings"]["Networks"][f"{compose.name}_side"]
    assert found == {ipaddress.ip_address(side["IPAddress"])}

    compose("stop")
    assert compose.containers()["sink"]["State"]["ExitCode"] == 1
    assert "FAILED: the file was not delivered" in logs(sink)


def test_a_node_that_never_starts_is_named(compose_with):
    done = compose_with(RRNC_TIMEOUT=1)("up", "--exit-code-from", "sink", "sink", check=False)
    assert done.returncode == 1 and "no public key from source, r1, r2" in done.stdout


def test_the_verdict_fails_on_another_digest(tmp_path, capsys):
    judge = runpy.run_path(ROOT / "docker" / "node.py")["judge"]
    (tmp_path / "file").write_bytes(b"forged")
    assert judge(hashlib.sha256(b"genuine").hexdigest(), tmp_path / "file") == 1
    assert "FAILED" in capsys.readouterr().out
