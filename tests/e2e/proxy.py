"""A proxy on every path between a source and a sink that are neighbours, to lose datagrams."""

import select
import socket
import threading


class Proxy:
    """Start each end with its network from `views`. `loses(towards, datagram)` decides."""

    def __init__(self, cluster, loses):
        self._cluster, self._loses = cluster, loses
        self._routes = {}  # socket: where its datagrams go, and the socket that they leave from
        self._addresses = {}  # socket: who is behind it
        self._ended = threading.Event()
        self.lost = 0
        network = cluster.network
        source, sink = network.nodes["source"], network.nodes["sink"]
        as_sink, as_source = self._join(source.address, sink.address)
        sides = {"sink": self._join(None, sink.side)[0]} if sink.side else {}
        self.views = {
            "source": network.with_addresses({"sink": as_sink}, sides),
            "sink": network.with_addresses({"source": as_source}),
        }
        thread = threading.Thread(target=self._forward)
        thread.start()
        cluster.cleanup.callback(thread.join)
        cluster.cleanup.callback(self._ended.set)

    def _join(self, source, sink):
        (near, as_sink), (far, as_source) = self._listen(source), self._listen(sink)
        self._routes |= {near: ("sink", far), far: ("source", near)}
        return as_sink, as_source

    def _listen(self, behind):
        address = self._cluster.free_address()
        sock = self._cluster.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.bind((address.host, address.port))
        self._addresses[sock] = behind and (behind.host, behind.port)
        return sock, address

    def _forward(self):
        while not self._ended.is_set():
            for sock in select.select(list(self._routes), [], [], 0.05)[0]:
                datagram, self._addresses[sock] = sock.recvfrom(65536)
                towards, onward = self._routes[sock]
                if self._loses(towards, datagram):
                    self.lost += 1
                else:
                    onward.sendto(datagram, self._addresses[onward])
