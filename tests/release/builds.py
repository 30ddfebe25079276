"""The two builds that these tests compare: the release, and this checkout."""

import fcntl
import shutil
import site
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from tests.deploy.tools import ROOT, quick_compiler, run

RELEASE = "e00212e"


@dataclass(frozen=True)
class Build:
    python: tuple[str, ...]  # imports this build's package, whatever the working directory holds
    tree: Path  # the sources, with the docs

    @property
    def package(self):
        return self.tree / "rrnc_net"

    def command(self, *arguments):
        return [*self.python, "-m", "rrnc_net", *map(str, arguments)]

    def rrnc(self, *arguments):
        # The demo's children would import a package that stands in the working directory.
        return run(*self.command(*arguments), cwd="/")


CURRENT = Build(("env", f"PYTHONPATH={ROOT}", sys.executable, "-P"), ROOT)


def why_no_release():
    for tool in "git", "cc":
        if not shutil.which(tool):
            return f"building the release needs {tool}"
    if not (ROOT / ".git").exists():
        return "the release is built from git history, which an sdist or a copy lacks"
    if run("git", "rev-parse", "--is-shallow-repository", cwd=ROOT).stdout.strip() == "true":
        found = run("git", "cat-file", "-e", f"{RELEASE}^{{commit}}", cwd=ROOT, check=False)
        if found.returncode:
            return f"this shallow clone lacks the release, {RELEASE}; run git fetch --unshallow"
    return None


def build_release(folder):
    """The release in a virtual environment under `folder`. Of many callers, the first builds it."""
    venv, tree, finished = folder / "venv", folder / "tree", folder / "finished"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not finished.exists():
            _unpack(tree)
            _install(tree, venv)
            finished.touch()
    return Build((str(venv / "bin" / "python"), "-I"), tree)


def _unpack(tree):
    archive = tree.with_suffix(".tar")
    run("git", "archive", "--output", archive, RELEASE, cwd=ROOT)
    tree.mkdir(exist_ok=True)
    run("tar", "-xf", archive, "-C", tree)


def _install(tree, venv):
    run(sys.executable, "-m", "venv", "--clear", "--without-pip", venv)
    # This lends the third-party packages. Python runs no .pth file in a folder that is added so,
    # which keeps the checkout's editable install out.
    packages = Path(sysconfig.get_path("platlib", "venv", {"platbase": venv}))
    (packages / "release.pth").write_text("\n".join([str(tree), *site.getsitepackages(), ""]))
    build = "setup.py", "build_ext", "--inplace"
    run(venv / "bin" / "python", *build, cwd=tree, CC=quick_compiler(venv))
