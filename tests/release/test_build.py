"""The guard is worth only as much as its old build is really old."""

import json
from pathlib import Path

import pytest

from tests.deploy.tools import ROOT, run
from tests.release import builds
from tests.release.builds import RELEASE

_IMPORT_DAEMONS = """
import json, sys, rrnc_net.cli.relay, rrnc_net.cli.sink, rrnc_net.cli.source
print(json.dumps([m.__file__ for name, m in sys.modules.items() if name.startswith("rrnc_net")]))
"""


def test_the_old_build_loads_the_released_sources_even_from_inside_the_checkout(release):
    output = run(*release.python, "-c", _IMPORT_DAEMONS, cwd=ROOT, PYTHONPATH=ROOT).stdout
    files = list(map(Path, json.loads(output)))
    assert all(file.is_relative_to(release.package) for file in files)
    modules = [file for file in files if file.suffix == ".py"]
    assert 0 < len(modules) < len(files)  # the rest are its extensions
    committed = [f"{RELEASE}:{file.relative_to(release.package.parent)}" for file in modules]
    loaded = run("git", "hash-object", "--no-filters", *modules, cwd=ROOT).stdout
    assert loaded == run("git", "rev-parse", *committed, cwd=ROOT).stdout


@pytest.mark.usefixtures("release")
def test_a_tree_without_the_history_says_why(tmp_path, monkeypatch):
    monkeypatch.setattr(builds, "ROOT", tmp_path)
    assert "sdist" in builds.why_no_release()
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (
        ["init", "full"],
        ["-C", "full", *author, "commit", "--allow-empty", "--message", "One"],
        ["clone", "--depth=1", (tmp_path / "full").as_uri(), "shallow"],
    ):
        run("git", *command, cwd=tmp_path, GIT_CONFIG_GLOBAL="/dev/null")
    monkeypatch.setattr(builds, "ROOT", tmp_path / "shallow")
    assert "--unshallow" in builds.why_no_release()
