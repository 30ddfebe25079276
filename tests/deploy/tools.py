"""What the deployment tests share."""

import os
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DEADLINE = 600

# One xdist worker takes all the tests with this mark, so that each thing is built once.
one_worker = pytest.mark.xdist_group("deploy")


def environment(**variables):
    """This process's, less what would point a child at the checkout or change what it does."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYTHON", "RRNC_", "COMPOSE_", "GIT_DIR", "GIT_INDEX"))
    }
    return kept | {name: str(value) for name, value in variables.items()}


def offline_pip(wheelhouse):
    # Most of an install's time would go into bytecode for modules that are never imported.
    return {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(wheelhouse.path), "PIP_COMPILE": "0"}


def quick_compiler(folder):
    """For tests of something else than the kernels, whose optimisation takes most of a build."""
    script = folder / "quick-cc"
    script.write_text('#!/bin/sh\nexec cc "$@" -O0 -Dalways_inline=unused\n')
    script.chmod(0o755)
    return script


def run(*command, cwd=None, check=True, **variables):
    done = subprocess.run(
        command,
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=DEADLINE,
    )
    if check:
        assert done.returncode == 0, f"{command}\n{done.stdout[-8000:]}\n{done.stderr[-4000:]}"
    return done


def wait_for(condition, explain):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, explain()
        time.sleep(0.2)
