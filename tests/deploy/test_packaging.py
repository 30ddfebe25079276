"""The package, installed outside the checkout in the ways that users install it."""

import hashlib
import os
import re
import shutil
import sys
import sysconfig
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
import watchdog
from packaging.requirements import Requirement

from rrnc_net import __version__
from rrnc_net.network.shapes import layered
from tests.deploy.tools import ROOT, offline_pip, one_worker, quick_compiler, run
from tests.support.processes import Cluster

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
@pytest.mark.slow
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
        for module in "daemon/_mmsg", "protocol/_seals", "protocol/_slices":
            assert any(re.fullmatch(rf"rrnc_net/{module}\..*\.so", name) for name in names)

    install(wheel)
    assert kernel(rrnc("--version")) != "numpy"
    check_demo(rrnc, tmp_path, 1_000_000)


@needs_compiler
@pytest.mark.skipif(not shutil.which("git"), reason="git not found")
@pytest.mark.slow
def test_git_url(copy_project, install, rrnc, tmp_path):
    project = copy_project()
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*author, "commit", "--message", "All"]):
        run("git", *command, cwd=project, GIT_CONFIG_GLOBAL=os.devnull)
    install(f"git+{project.as_uri()}")
    shutil.rmtree(project)
    assert kernel(rrnc("--version")) != "numpy"
    check_demo(rrnc, tmp_path, 1_000_000)


def shell_block(page, containing):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    [block] = (block for block in blocks if containing in block)
    return block


_IMPORT_ALL = """
import importlib, pathlib, rrnc_net
package = pathlib.Path(rrnc_net.__file__).parent
for file in package.rglob("*.py"):
    name = ".".join(file.relative_to(package.parent).with_suffix("").parts)
    try:
        importlib.import_module(name.removesuffix(".__init__").removesuffix(".__main__"))
    except ModuleNotFoundError as error:
        print(error.name, name)
"""


@pytest.mark.slow
def test_the_slim_install_without_a_compiler(copy_project, pip_settings, tmp_path):
    """The least that a small relay host has: NumPy does the coding, and only `simulate` lacks."""
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    python = venv / "bin" / "python"
    pip = f'pip() {{ "{sys.executable}" -m pip --python "{python}" "$@"; }}\n'
    settings = pip_settings | {"CC": tmp_path / "no-such-compiler"}
    run("sh", "-ec", pip + shell_block("README.md", "slim"), cwd=copy_project(), **settings)

    def rrnc(*arguments, check=True):
        return run(venv / "bin" / "rrnc", *arguments, cwd=tmp_path, check=check)

    version = rrnc("--version")
    assert kernel(version) == "numpy"
    assert version.stderr.count("C extension is missing") == 1
    check_demo(rrnc, tmp_path, 100_000)
    rrnc("plan", ROOT / "configs" / "mesh.toml")
    rrnc("simulate", "--false-accepts", "--trials", "1")
    refused = rrnc("simulate", check=False)
    assert refused.returncode == 2 and f"{python} -m pip install galois" in refused.stderr
    lacking = run(python, "-I", "-c", _IMPORT_ALL).stdout.splitlines()
    assert lacking
    assert all(re.match(r"galois rrnc_net.lab.(reference|experiments)", one) for one in lacking)
    shutil.rmtree(venv)


def dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return {one.name: one for one in map(Requirement, project["dependencies"])}


def test_the_slim_requirements_are_all_but_galois():
    lines = (ROOT / "requirements-slim.txt").read_text().splitlines()
    slim = {Requirement(line) for line in lines if not line.startswith("#")}
    assert slim == {one for name, one in dependencies().items() if name != "galois"}


@pytest.mark.parametrize(
    ("machine", "kernel_version", "with_galois"),
    [
        ("x86_64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.90-1", True),
        ("aarch64", "#35-Ubuntu SMP", True),
        ("arm64", "Darwin Kernel Version 23.5.0", True),
        ("x86_64", "#1-Alpine SMP PREEMPT_DYNAMIC", False),
        ("armv7l", "#1 SMP Raspbian", False),
        ("i686", "#1 SMP Debian", False),
    ],
)
def test_galois_comes_by_default_where_it_has_wheels(machine, kernel_version, with_galois):
    host = {"platform_machine": machine, "platform_version": kernel_version}
    assert dependencies()["galois"].marker.evaluate(host) == with_galois


@pytest.mark.slow
def test_the_slim_install_has_wheels_for_alpine(tmp_path):
    musl = [f"--platform=musllinux_1_{minor}_x86_64" for minor in (1, 2)]
    resolve = ["install", "--dry-run", "--ignore-installed", "--only-binary=:all:"]
    # watchdog labels its wheels by platform, but is plain Python on Linux, and needs no compiler.
    assert not list(Path(watchdog.__file__).parent.rglob("*.so"))
    lines = (ROOT / "requirements-slim.txt").read_text().splitlines()
    slim = ["--target", tmp_path, *(one for one in lines if not one.startswith(("#", "watchdog")))]
    assert "numpy-" in run(sys.executable, "-m", "pip", *resolve, *musl, *slim).stdout


@needs_compiler
@pytest.mark.slow
def test_the_readme_from_install_to_a_first_transfer(
    copy_project, wheelhouse, pip_settings, tmp_path
):
    """With the system's Python if that will do, since its pip may refuse to install anything."""
    path = os.pathsep.join([os.defpath, os.path.dirname(sys.executable), os.environ["PATH"]])
    suits = "import ensurepip, sysconfig, tomllib; print(sysconfig.get_python_version())"
    system = run("sh", "-c", f"python3 -c '{suits}'", check=False, PATH=path)
    if system.returncode:
        path = path.removeprefix(os.defpath + os.pathsep)
    else:
        wheelhouse.stock(system.stdout.strip())
    project = copy_project()
    init, _, rest = shell_block("README.md", "rrnc init").partition("\n")
    with Cluster(tmp_path, layered([1])) as cluster:
        # Ports 7000 to 7003 may be in use here.
        moves = "; ".join(f"s/:700{n}/:{cluster.free_address().port}/" for n in range(4))
        script = [
            "trap 'kill $(jobs -p)' EXIT",
            shell_block("README.md", "-m venv"),
            *(init, f"sed -i.old '{moves}' net.toml", rest),
            "wait $!",
        ]
        settings = pip_settings | {"HOME": tmp_path, "PATH": path}
        run("bash", "-ec", "\n".join(script), cwd=project, **settings)
    assert (project / "inbox/docs/files.md").read_bytes() == (ROOT / "docs/files.md").read_bytes()
    shutil.rmtree(tmp_path / ".venvs")
