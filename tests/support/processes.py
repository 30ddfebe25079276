"""Real `rrnc` processes on one network, each with its JSON log in a file.

    with Cluster(tmp_path, shapes.layered([1])) as cluster:
        cluster.relays()
        sink, source = cluster.sink("--once"), cluster.source(path)
        assert source.finish() == sink.finish() == 0

Nodes are on loopback, or with `hosts` in namespaces of their own names.
"""

import contextlib
import errno
import http.client
import json
import os
import secrets
import socket
import subprocess
import sys
import time

from prometheus_client.parser import text_string_to_metric_families

from rrnc_net.daemon.keyfile import write_key
from rrnc_net.network.model import Address
from rrnc_net.network.render import render_network
from tests.support.identities import identity_file, with_identities

DEADLINE_SECONDS = 120  # only a failing test waits so long
PORT = 7000  # in a namespace
_METRICS_PORT = 9100  # likewise

# Below the ports that the kernel hands out, so none is taken while a killed node is away.
_PORTS = range(20000, 32000)
# Without cached bytecode, each start would compile the package again.
_ENVIRONMENT = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
_LONG_TIMEOUT = "--timeout", str(DEADLINE_SECONDS)  # a later --timeout overrides it


def until(condition, describe=lambda: ""):
    """Wait for `condition()` to return something true, and return that."""
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{describe()}"
        time.sleep(0.02)
    return result


class Process:
    def __init__(self, command, stem, **options):
        self._log, self._output = stem.with_suffix(".log"), stem.with_suffix(".out")
        with self._log.open("wb") as log, self._output.open("wb") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": log}
            self.popen = subprocess.Popen(command, env=_ENVIRONMENT, **streams | options)

    @property
    def text(self):
        return self._log.read_text(errors="replace")

    @property
    def output(self):
        return self._output.read_bytes()

    @property
    def output_bytes(self):
        return self._output.stat().st_size

    @property
    def summary(self):
        return json.loads(self.output)

    def lines(self, words=""):
        """The log's entries whose event starts with these words."""
        complete = self.text.split("\n")[:-1]
        entries = [json.loads(line) for line in complete if line.startswith("{")]
        return [entry for entry in entries if entry["event"].startswith(words)]

    def until(self, condition):
        """Like `until`, but it fails at once if the process ends first."""

        def check():
            ended = self.popen.poll() is not None
            result = condition()
            assert result or not ended, f"ended with {self.popen.returncode}\n{self.text}"
            return result

        return until(check, lambda: self.text)

    def logged(self, words):
        return self.until(lambda: self.lines(words))[0]

    def up(self):
        self.until(lambda: " is up" in self.text)
        return self

    def finish(self, signal=None):
        """The exit status. No process may end in a traceback."""
        if signal:
            self.popen.send_signal(signal)
        until(lambda: self.popen.poll() is not None, lambda: self.text)
        assert "Traceback" not in self.text, self.text
        return self.popen.returncode

    def failure(self):
        """The reason that a process gives for its exit status of 1."""
        assert self.finish() == 1, self.text
        return self.lines("not delivered")[-1]["reason"]

    def close(self):
        self.popen.kill()
        self.popen.wait()
        for pipe in filter(None, (self.popen.stdin, self.popen.stdout)):
            with contextlib.suppress(BrokenPipeError):
                pipe.close()
        print(f"--- {self._log.stem}: {self.popen.returncode}\n{self.text[-4000:]}")


class Cluster:
    """With `metrics`, which needs `hosts`, the nodes can be asked for their counts."""

    def __init__(self, folder, network, hosts=None, loopback="127.0.0.1", version=1, metrics=False):
        self.folder, self.hosts, self.out = folder, hosts, folder / "out"
        self.cleanup = contextlib.ExitStack()
        self._loopback, self._started = loopback, 0
        self._metrics = ("--metrics", f"127.0.0.1:{_METRICS_PORT}") if metrics else ()
        network = with_identities(network, folder) if version > 1 else network
        self.network = network.with_addresses(
            {name: self._place(name, PORT) for name in network.nodes},
            {name: self._place(name, PORT + 1) for name, n in network.nodes.items() if n.side},
        )
        self.key = self.new_key()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cleanup.close()

    def new_key(self):
        path = self.folder / f"{secrets.token_hex(4)}.key"
        write_key(path)
        return path

    def free_address(self):
        """A loopback address. The same TCP port is held meanwhile, to keep other tests off it."""
        while True:
            address = self._loopback, secrets.choice(_PORTS)
            family = socket.AF_INET6 if ":" in self._loopback else socket.AF_INET
            claim = self.cleanup.enter_context(socket.socket(family))
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                try:
                    claim.bind(address)
                    probe.bind(address)
                except OSError as error:
                    if error.errno != errno.EADDRINUSE:
                        raise
                    continue
            return Address(*address)

    def relays(self, **options):
        """Start every relay, and return them by name."""
        return {name: self.relay(node=name, **options) for name in self.network.relays}

    def relay(self, *arguments, node="r1", **options):
        return self.start("relay", node, *arguments, **options)

    def sink(self, *arguments, node="sink", out=None, key=None, **options):
        summary = [] if out == "-" else ["--json"]
        usual = [*self._key_option(key), "--out", out or self.out, *summary, *_LONG_TIMEOUT]
        return self.start("sink", node, *usual, *arguments, **options)

    def tunnel(self, node, *arguments, **options):
        return self.start("tunnel", node, *arguments, **options)

    def source(self, *arguments, node=None, key=None, **options):
        usual = [*self._key_option(key), "--json", *_LONG_TIMEOUT]
        return self.start("source", node or self.network.source, *usual, *arguments, **options)

    def start(self, role, node, *arguments, network=None, prefix=(), prelude="", **options):
        """`network` is this node's own idea of it. `prelude` is Python that it runs first."""
        self._started += 1
        stem = self.folder / f"{self._started}-{node}"
        file = stem.with_suffix(".toml")
        network = network or self.network
        file.write_text(render_network(network))
        identity = ("--identity", identity_file(self.folder, node)) if network.version > 1 else ()
        program = ["-c", f"{prelude}\nimport rrnc_net.__main__"] if prelude else ["-m", "rrnc_net"]
        command = [
            *(self.hosts.prefix(node) if self.hosts else ()),
            *(*prefix, sys.executable, *program, role, file, "--node", node),
            *("--log-format", "json", *identity, *self._metrics, *arguments),
        ]
        process = Process(list(map(os.fspath, command)), stem, **options)
        self.cleanup.callback(process.close)
        return process

    def count(self, node, metric, **labels):
        """The sum of a running node's samples that have these labels."""
        return sum(sample.value for sample in self._samples(node, metric, labels))

    def seen_at(self, node, neighbour):
        """The address at which a running node has its neighbour, or None."""
        (sample,) = self._samples(node, "link_info", {"neighbour": neighbour})
        return Address.parse(text) if (text := sample.labels["address"]) else None

    def _samples(self, node, metric, labels):
        connection = http.client.HTTPConnection("127.0.0.1", _METRICS_PORT, DEADLINE_SECONDS)
        with self.hosts.inside(node), contextlib.closing(connection):
            connection.request("GET", "/metrics")
            page = connection.getresponse().read().decode()
        return [
            sample
            for family in text_string_to_metric_families(page)
            for sample in family.samples
            if sample.name == f"rrnc_{metric}" and labels.items() <= sample.labels.items()
        ]

    def _key_option(self, key):
        """Version 2 needs none."""
        return ("--key", key or self.key) if key or self.network.version == 1 else ()

    def _place(self, name, port):
        return Address(self.hosts.address(name), port) if self.hosts else self.free_address()
