"""Network namespaces that also have a file system of their own, so that a test can set them up.

Each sees this machine's files, and what it writes in the system's folders stays with it.
"""

import os
import re
import shlex
import subprocess
from pathlib import Path

from tests.deploy.tools import environment, run

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_CREDENTIALS = "/var/lib/credentials"  # /run is shared with this machine

_BOOT = """
mount -t tmpfs none "$LAYERS"
for folder in /etc /opt /srv /usr/local /var/lib /var/log; do
    layer=$LAYERS$folder
    mkdir -p "$layer/upper" "$layer/work"
    mount -t overlay none -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" $folder
done
mkdir -p /opt/rrnc
mount --bind "$SHARED" /opt/rrnc
echo up
exec cat
"""

# For what would need another machine, or would change this one.
_STAND_INS = {
    "sudo": 'exec "$@"',
    "scp": 'to=${!#}; cp -p "${@:1:$#-1}" "$HOME/../${to/.lan://}"',
    "apt-get": '[ "$1" = update ] || exec /usr/bin/apt-get --simulate "$@"',
    "sysctl": '[ "$1" = --load ] && cat "$2" >> ~/sysctl.log',
    "systemctl": 'echo "$*" >> ~/systemctl.log',
}


def _settings(text):
    return dict(re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE))


class Machine:
    def __init__(self, hosts, name, folder, **variables):
        """Machines with the same `folder` share /opt/rrnc, and reach each other with scp."""
        self.home = folder / name
        layers, shared, programs = self.home / ".layers", folder / "opt", folder / "bin"
        for path in (layers, shared, programs):
            path.mkdir(parents=True, exist_ok=True)
        for program, script in _STAND_INS.items():
            (programs / program).write_text(f"#!/bin/bash\n{script}\n")
            (programs / program).chmod(0o755)
        self._hosts, self._name = hosts, name
        self._variables = {"HOME": self.home, "PATH": f"{programs}:{_PATH}"} | variables
        self._logs = []
        keeper = hosts.start(
            name,
            ["unshare", "--mount", "--propagation", "private", "sh", "-ec", _BOOT],
            env=environment(LAYERS=layers, SHARED=shared),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert keeper.stdout.readline() == b"up\n", "cannot mount the overlays"
        self._pid = keeper.pid

    def path(self, name):
        return Path(f"/proc/{self._pid}/root{name}")

    def run(self, script, check=True):
        return run(
            *self._hosts.prefix(self._name), *self._shell(script), check=check, **self._variables
        )

    def start(self, command):
        self._logs.append(self.home / f"daemon-{len(self._logs)}.log")
        with self._logs[-1].open("w") as log:
            return self._hosts.start(
                self._name,
                self._shell(f"exec {command}"),
                env=environment(**self._variables),
                stdout=log,
                stderr=log,
            )

    def logs(self):
        return "".join(log.read_text() for log in self._logs)

    def start_enabled_units(self):
        """Run each one's command as systemd would, but for the sandbox. Returns the processes."""
        calls = (self.home / "systemctl.log").read_text()
        enabled = re.findall(r"^enable --now (\S+@)(\S+)$", calls, re.MULTILINE)
        return [self._start_unit(template, instance) for template, instance in enabled]

    def _start_unit(self, template, instance):
        files = f"{template}.service", "rrnc-.service.d/common.conf"
        text = "".join(self.path(f"/etc/systemd/system/{file}").read_text() for file in files)
        text = text.replace("\\\n", " ").replace("%i", instance).replace("%d", _CREDENTIALS)
        unit = _settings(text)
        user = "nobody" if "DynamicUser" in unit else unit["User"]
        if state := unit.get("StateDirectory"):
            self.run(f"install -d -o {user} -m {unit['StateDirectoryMode']} /var/lib/{state}")
        name, file = unit["LoadCredential"].split(":")
        fallback = unit["SetCredential"].removeprefix(f"{name}:")
        self.run(
            f"(cat {file} || echo {fallback})"
            f" | install -D -o {user} -m 400 /dev/stdin {_CREDENTIALS}/{name}"
        )
        variables = _settings(unit["Environment"].strip('"'))
        if (own := self.path(unit["EnvironmentFile"].removeprefix("-"))).exists():
            variables |= _settings(own.read_text())
        command = re.sub(r"\$(\w+)", lambda word: variables.get(word[1], ""), unit["ExecStart"])
        return self.start(
            f"env --chdir=/ setpriv --reuid {user} --regid $(id -g {user}) --init-groups"
            f" --no-new-privs {command}"
        )

    def _shell(self, script):
        script = f"cd {shlex.quote(os.fspath(self.home))}; umask 022\n{script}"
        enter = ["nsenter", "--target", str(self._pid), "--mount"]
        return [*enter, "bash", "-e", "-o", "pipefail", "-c", script]
