"""The units in configs/systemd/, as systemd reads them. test_guide.py runs their commands."""

import json
import shutil
import sys

import pytest

from tests.deploy.tools import ROOT, run

pytestmark = [
    pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze not found"),
    pytest.mark.parametrize("role", ["relay", "sink", "source", "tunnel"]),
]

MOST_EXPOSURE = 20  # of 100; a unit without a sandbox has 96


@pytest.fixture
def unit(role, tmp_path):
    """A copy that names a program which exists here."""
    shutil.copytree(ROOT / "configs" / "systemd", tmp_path, dirs_exist_ok=True)
    template = tmp_path / f"rrnc-{role}@.service"
    template.write_text(template.read_text().replace("/opt/rrnc/bin/rrnc", sys.executable))
    return tmp_path / f"rrnc-{role}@node-1.service"


def test_verify_has_no_complaint(unit):
    # It exits with 0 after a misspelt setting, so the output counts too.
    done = run("systemd-analyze", "verify", unit)
    assert [line for line in done.stderr.splitlines() if "rrnc-" in line] == []


def test_a_unit_gets_its_identity_and_is_started_once_its_daemon_is_ready(unit):
    dump = run("systemd-analyze", "verify", unit, SYSTEMD_LOG_LEVEL="debug").stdout
    settings = {line.strip() for line in dump.splitlines()}
    assert {"Type: notify", "NotifyAccess: main"} <= settings
    assert f"Environment: RRNC_KEYS=--identity /run/credentials/{unit.name}/identity" in settings
    assert "$RRNC_KEYS" in dump


def test_the_shared_sandbox_applies(unit):
    if "--offline" not in run("systemd-analyze", "--help").stdout:
        pytest.skip("needs systemd 250")
    options = ["--offline=true", f"--threshold={MOST_EXPOSURE}", "--json=short"]
    report = json.loads(run("systemd-analyze", "security", *options, unit).stdout)
    safe = {row["json_field"] for row in report if row["set"]}
    assert {"UserOrDynamicUser", "NoNewPrivileges", "ProtectSystem", "ProtectHome"} <= safe
