import shutil
import sys
import tomllib

import pytest

from tests.deploy.tools import ROOT, run

_NOT_IN_A_CLONE = shutil.ignore_patterns(
    *(".git", ".venv", ".*_cache", ".hypothesis", "__pycache__", "*.egg-info"),
    *("build", "dist", "wheelhouse", "*.key", "*.id", "*.so"),
)


class Wheelhouse:
    """Wheels of all that building and running the package needs."""

    def __init__(self, path):
        self.path = path
        self._versions = set()

    def stock(self, version):
        if version not in self._versions:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())
            needs = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
            options = ["--only-binary=:all:", "--python-version", version, "--dest", self.path]
            run(sys.executable, "-m", "pip", "download", *options, *needs)
            self._versions.add(version)


@pytest.fixture(scope="session")
def wheelhouse(tmp_path_factory):
    path = tmp_path_factory.mktemp("wheelhouse")
    yield Wheelhouse(path)
    shutil.rmtree(path)


@pytest.fixture(scope="session")
def copy_project(tmp_path_factory):
    """Makes a copy of the working tree in which nothing has been built."""

    def copy():
        target = tmp_path_factory.mktemp("project") / "rrnc-net"
        return shutil.copytree(ROOT, target, ignore=_NOT_IN_A_CLONE)

    return copy
