"""The package, installed outside the checkout in the ways that users install it."""

import hashlib
import os
import re
import shutil
import sys
import sysconfig
import tarfile
import zipfile

import pytest

from rrnc_net import __version__
from tests.deploy.tools import offline_pip, one_worker, quick_compiler, run

pytestmark = one_worker

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


@pytest.fixture(scope="module")
def pip_settings(wheelhouse, tmp_path_factory):
    wheelhouse.stock(sysconfig.get_python_version())
    return offline_pip(wheelhouse) | {"CC": quick_compiler(tmp_path_factory.mktemp("cc"))}


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    path = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", "--without-pip", path)
    yield path
    shutil.rmtree(path)


@pytest.fixture
def install(venv, pip_settings):
    """Dependencies stay from one test to the next, and the package does not."""
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
    yield lambda what, **variables: run(
        *pip, "install", "--no-cache-dir", what, **pip_settings | variables
    )
    run(*pip, "uninstall", "--yes", "rrnc-net")


@pytest.fixture
def rrnc(venv, tmp_path):
    return lambda *arguments: run(venv / "bin" / "rrnc", *arguments, cwd=tmp_path)


def kernel(version):
    return re.fullmatch(rf"rrnc {re.escape(__version__)} \(kernel: (\S+)\)\n", version.stdout)[1]


def check_demo(rrnc, folder, size):
    content = os.urandom(size)
    (folder / "own.bin").write_bytes(content)
    assert rrnc("demo", "own.bin").stdout.count(hashlib.sha256(content).hexdigest()) == 2


@needs_compiler
def test_wheel_built_from_the_sdist(copy_project, pip_settings, install, rrnc, tmp_path):
    project = copy_project()
    (project / "configs" / "private.key").write_text("not for the sdist")
    # By default this builds the sdist, and the wheel from that.
    run(sys.executable, "-m", "build", "--outdir", tmp_path, project, **pip_settings)
    [sdist], [wheel] = tmp_path.glob("*.tar.gz"), tmp_path.glob("*.whl")
    with tarfile.open(sdist) as archive:
        sources = {name.partition("/")[2] for name in archive.getnames()}
    assert {"Makefile", ".dockerignore", "docker/Dockerfile", "configs/mesh.toml"} <= sources
    assert "configs/private.key" not in sources
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    modules = {str(path.relative_to(project)) for path in project.glob("rrnc_net/**/*.py")}
    assert modules | {"rrnc_net/py.typed"} <= names
    assert all(name.startswith("rrnc_net") for name in names)
    if sys.platform == "linux":
        assert any(re.fullmatch(r"rrnc_net/daemon/_mmsg\..*\.so", name) for name in names)

    install(wheel)
    assert kernel(rrnc("--version")) != "numpy"
    check_demo(rrnc, tmp_path, 1_000_000)


@needs_compiler
@pytest.mark.skipif(not shutil.which("git"), reason="git not found")
def test_git_url(copy_project, install, rrnc, tmp_path):
    project = copy_project()
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*author, "commit", "--message", "All"]):
        run("git", *command, cwd=project, GIT_CONFIG_GLOBAL=os.devnull)
    install(f"git+{project.as_uri()}")
    shutil.rmtree(project)
    assert kernel(rrnc("--version")) != "numpy"
    check_demo(rrnc, tmp_path, 1_000_000)


def test_without_a_compiler_numpy_takes_over(copy_project, install, rrnc, tmp_path):
    install(copy_project(), CC=tmp_path / "no-such-compiler")
    version = rrnc("--version")
    assert kernel(version) == "numpy"
    assert version.stderr.count("C extension is missing") == 1
    check_demo(rrnc, tmp_path, 100_000)
