"""Docker without a registry: a base image made here, and Compose projects that leave nothing."""

import functools
import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.deploy.tools import run

SUITE, SUITE_PYTHON = "bookworm", "3.11"
LABEL = "rrnc-test"
# Some storage drivers walk the whole image at each step of a build.
_UNUSED = [
    *(f"./usr/share/{name}" for name in ("doc", "locale", "man", "zoneinfo")),
    *("gconv", "perl*", "lto1", "*-lto-dump*", "lib*san.*", "libpython*.a"),
]


def _answers(*command):
    return bool(shutil.which(command[0])) and run(*command, check=False).returncode == 0


def engine_answers():
    return _answers("docker", "info")


@functools.cache
def compose_command():
    for command in (("docker", "compose"), ("docker-compose",)):
        if _answers(*command, "version"):
            return command
    return None


def missing():
    """What these tests lack besides an engine, or None."""
    if not compose_command():
        return "neither docker compose nor docker-compose is installed"
    if sys.platform != "linux" or os.geteuid() != 0 or not shutil.which("debootstrap"):
        return "making a base image needs root and debootstrap"
    return None


def import_base_image(folder, name, tag):
    """Debian with Python and a compiler. Unpacking its packages is enough, and saves minutes."""
    packages = "--include=python3-dev,python3-pip,python3-venv,gcc"
    run("debootstrap", "--download-only", "--variant=minbase", packages, SUITE, folder / "download")
    root, archive = folder / "root", folder / "root.tar"
    root.mkdir()
    packages = folder.glob("download/var/cache/apt/archives/*.deb")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda package: run("dpkg-deb", "--extract", package, root), packages))
    shutil.copy(root / "usr/share/base-passwd/passwd.master", root / "etc/passwd")
    shutil.copy(root / "usr/share/base-passwd/group.master", root / "etc/group")
    excluded = [f"--exclude={pattern}" for pattern in _UNUSED]
    run("tar", "--create", "--file", archive, "--directory", root, *excluded, ".")
    run("docker", "import", "--change", f"LABEL {LABEL}={tag}", archive, name)
    shutil.rmtree(folder)


def remove_images(tag):
    """Every image that is built on the base inherits its label, nameless stages too."""
    for kind, options in (("container", []), ("image", ["--all"])):
        run("docker", kind, "prune", "--force", *options, "--filter", f"label={LABEL}={tag}")


class Compose:
    def __init__(self, folder, name, **variables):
        self._folder, self.name = folder, name
        self._variables = {"COMPOSE_PROJECT_NAME": name, "COMPOSE_HTTP_TIMEOUT": 300} | variables

    def __call__(self, *arguments, check=True):
        return run(*compose_command(), *arguments, cwd=self._folder, check=check, **self._variables)

    def containers(self):
        """What `docker inspect` says of each service."""
        found = json.loads(run("docker", "inspect", *self._list("container", "--all")).stdout)
        return {one["Config"]["Labels"]["com.docker.compose.service"]: one for one in found}

    def remove(self):
        self("down", "--volumes", "--timeout", "1")
        assert not self._list("container", "--all") + self._list("network") + self._list("volume")

    def _list(self, kind, *options):
        mine = f"label=com.docker.compose.project={self.name}"
        return run("docker", kind, "ls", "--quiet", *options, "--filter", mine).stdout.split()


def logs(container):
    done = run("docker", "logs", container["Id"])
    return done.stderr + done.stdout


def execute(container, script):
    return run("docker", "exec", container["Id"], "sh", "-ec", script).stdout
