"""Reads a daemon's metrics port. Whatever answers there is not trusted."""

import socket
import time
from collections import defaultdict
from math import isfinite

from prometheus_client.parser import text_string_to_metric_families

from rrnc_net import limits
from rrnc_net.errors import RrncError
from rrnc_net.network.model import Address
from rrnc_net.network.wording import printable

_LARGEST_VALUE = 2.0**64

Sample = tuple[dict[str, str], float]


class Reading:
    """The samples of one page, by name without `rrnc_`. Label values are safe to print."""

    def __init__(self, page: str) -> None:
        self._samples: dict[str, list[Sample]] = defaultdict(list)
        for family in text_string_to_metric_families(page):
            for name, labels, value, *_ in family.samples:
                if name.startswith("rrnc_") and isfinite(value) and 0 <= value < _LARGEST_VALUE:
                    tame = {
                        label: printable(text[: limits.NODE_NAME_CHARS])
                        for label, text in labels.items()
                    }
                    self._samples[name.removeprefix("rrnc_")].append((tame, float(value)))

    def samples(self, name: str) -> list[Sample]:
        return self._samples[name]

    def total(self, name: str, **wanted: str) -> float:
        """The sum of the samples with these labels."""
        matches = (
            value for labels, value in self.samples(name) if wanted.items() <= labels.items()
        )
        return sum(matches, 0.0)


def scrape(address: Address, seconds: float) -> Reading:
    try:
        response = _fetch(address, time.monotonic() + seconds)
    except TimeoutError:
        raise RrncError(f"{address} did not answer within {seconds:g} s") from None
    except OSError as error:
        raise RrncError(
            f"cannot read {address}: {error.strerror}; does a daemon run there with --metrics?"
        ) from None
    head, _, body = response.partition(b"\r\n\r\n")
    try:
        if head.split()[1:2] == [b"200"] and len(response) <= limits.METRICS_PAGE_BYTES:
            reading = Reading(body.decode())
            if reading.samples("node_info"):
                return reading
    except Exception:  # the parser raises several types on text that is not its format
        pass
    raise RrncError(f"{address} answers, but not with the metrics of an rrnc daemon")


def _fetch(address: Address, deadline: float) -> bytes:
    """urllib would follow redirects and proxies, and has no deadline for a whole answer."""

    def left() -> float:
        if (seconds := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return seconds

    response = bytearray()
    with socket.create_connection((address.host, address.port), left()) as sock:
        sock.sendall(f"GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n".encode())
        while len(response) <= limits.METRICS_PAGE_BYTES:
            sock.settimeout(left())
            if not (more := sock.recv(64 * limits.KIB)):
                break
            response += more
    return bytes(response)
