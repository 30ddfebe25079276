"""A tunnel in the simulator, with small programs at its ends."""

from dataclasses import replace
from random import Random

from rrnc_net import attacks
from rrnc_net.attacks.tampering import Pollute
from rrnc_net.lab.simulator import Conditions, Simulation
from rrnc_net.network.shapes import layered
from rrnc_net.protocol.node import NodeMachine
from rrnc_net.protocol.tunnel.end import TunnelEnd
from rrnc_net.protocol.tunnel.mapping import Mapping

RATE = 2_000_000
LINK = Conditions(delay=0.002)


def noise(size, seed=0):
    return Random(seed).randbytes(size)


def mesh(widths, rate=RATE, **changes):
    return replace(layered(widths, rate=rate, **{"generation_size": 16} | changes), version=2)


class Switch(Pollute):
    on = False

    def tamper(self, packets):
        if self.on:
            super().tamper(packets)


class Program:
    """Writes `data` as the window allows, and reads unless it is `stalled`."""

    def __init__(self, net, connection, data=b"", finish=False, echo=False):
        self.net, self.connection, self.finishes, self.echoes = net, connection, finish, echo
        self.unwritten, self.received, self.times = memoryview(data), bytearray(), []
        self.stalled = self.at_eof = self._finished = False
        self.datagrams = []
        connection.on_news = self.act

    @property
    def failure(self):
        return self.connection.failure

    def act(self):
        if isinstance(self.connection, Mapping):
            for data in self.connection.read():
                self.datagrams.append(data)
                self.times.append(self.net.now)
                if self.echoes:
                    self.connection.write(self.net.now, data)
        else:
            self._pump(self.connection)
        if self.failure is not None or (self.at_eof and self._finished):
            self.connection.close()

    def _pump(self, stream):
        while not self.stalled and (stream.writable or not self.echoes):
            if not (data := stream.read(65536)):
                break
            self.received += data
            self.times.append(self.net.now)
            if self.echoes:
                stream.write(data)
        while self.unwritten and stream.writable and self.failure is None:
            stream.write(self.unwritten[:65536])
            self.unwritten = self.unwritten[65536:]
        self.at_eof = stream.at_eof
        if not (self.unwritten or self._finished) and (
            self.at_eof if self.echoes else self.finishes
        ):
            self._finished = True
            stream.finish()


class Tunnelled:
    """The sink runs a `Program` for each connection; the service "echo" echoes."""

    def __init__(self, network, link=LINK, bad=(), **settings):
        self.attacks = {name: attacks.find(kind) for name, kind in dict(bad).items()}
        self.simulation = Simulation(network, link, attacks=self.attacks, **settings)
        self.ends, self.served = {}, []
        self.on_served = lambda program: None
        for name in *network.sinks, *network.sources:
            self.start(name)

    @property
    def now(self):
        return self.simulation.now

    def start(self, name):
        """Afresh."""
        simulation = self.simulation
        links = simulation.new_links(name)
        ends = {
            (name, far): TunnelEnd(links, far, b"", simulation.timeout)
            for far in simulation.network.far_ends(name)
        }
        self.ends |= ends
        simulation.programs[name] = lambda: sum(map(self._serve, ends.values())) > 0
        simulation.install(links, NodeMachine(links, *ends.values()))
        simulation.poll(name)

    def open(self, service="echo", *, udp=False, ends=("source", "sink"), **options):
        program = Program(self, self.ends[ends].open(self.now, service, udp), **options)
        self.run(program)
        return program

    def run(self, program):
        """After changing it from outside."""
        program.act()
        self.poll()

    def poll(self):
        for name in {name for name, _ in self.ends}:
            self.simulation.poll(name)

    def until(self, condition, within=30):
        self.simulation.advance(within, until=condition)
        assert condition()

    def round_trip(self, program, size=200):
        began, wanted = self.now, len(program.received) + size
        program.connection.write(noise(size))
        self.poll()
        self.until(lambda: len(program.received) >= wanted)
        return self.now - began

    def _serve(self, end):
        news = end.take_news()
        for connection in news:
            if connection.is_new:
                connection.accept()
                self.served.append(Program(self, connection, echo=connection.service == "echo"))
                self.on_served(self.served[-1])
            if connection.on_news:
                connection.on_news()
        return bool(news)
