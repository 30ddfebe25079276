"""The Makefile's decisions, with a stand-in for Python that records what it is asked to do."""

import os
import shutil
import sys

import pytest

from tests.deploy.tools import run

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make not found")

PYTHON = f"""#!/bin/sh
case "$1 $2" in
"--version ") echo "Python 3.$MINOR.1" ;;
"-c "*) exec {sys.executable} -c "import sys; sys.version_info = (3, $MINOR); $BEFORE
$2" ;;
"-m venv") mkdir -p .venv/bin && cp "$0" .venv/bin/python ;;
"-m pip") echo install >> calls; [ -n "$NO_COMPILER" ] || touch rrnc_net/field/_native.so ;;
*) echo "$2" >> calls ;;
esac
"""


class Project:
    def __init__(self, path):
        self.path = path
        (path / "python").write_text(PYTHON)
        (path / "python").chmod(0o755)

    def make(self, target, **variables):
        """The outcome, and what was run."""
        calls = self.path / "calls"
        calls.write_text("")
        variables = {"MINOR": 11, "MAKEFLAGS": ""} | variables
        done = run("make", target, "PYTHON=./python", cwd=self.path, check=False, **variables)
        return done, calls.read_text().split()

    def change(self, name):
        """As if it had been edited since the last install."""
        for path in self.path.rglob("*"):
            os.utime(path, (1e9, 1e9))
        (self.path / name).touch()


@pytest.fixture
def project(copy_project):
    return Project(copy_project())


def test_installs_only_what_is_missing(project):
    assert project.make("demo")[1] == ["install", "rrnc_net"]
    assert project.make("demo")[1] == ["rrnc_net"]
    assert project.make("test")[1] == ["install", "pytest"]
    assert project.make("test")[1] == ["pytest"]
    assert project.make("test-slow")[1] == ["pytest"]
    assert project.make("demo")[1] == ["rrnc_net"]


def test_rebuilds_when_a_source_changes(project):
    project.make("test")
    for name in ("rrnc_net/field/csrc/field.h", "rrnc_net/daemon/_mmsg.c", "pyproject.toml"):
        project.change(name)
        assert project.make("test")[1] == ["install", "pytest"], name
    project.change("rrnc_net/limits.py")
    assert project.make("test")[1] == ["pytest"]


def test_a_failed_compilation_is_told_and_tried_again(project):
    project.make("demo")
    project.change("rrnc_net/field/csrc/field.c")
    done, calls = project.make("demo", NO_COMPILER=1)
    assert calls == ["install", "rrnc_net"]
    assert "did not compile" in done.stderr
    assert not list(project.path.rglob("*.so"))
    assert project.make("demo")[1] == ["install", "rrnc_net"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"MINOR": 10}, "needs Python 3.11 or later, and ./python is Python 3.10.1"),
        ({"BEFORE": "sys.modules['ensurepip'] = None"}, "install python3-venv"),
    ],
)
def test_an_unfit_python_is_named(project, variables, message):
    done, calls = project.make("demo", **variables)
    assert done.returncode and not calls
    assert message in done.stderr
