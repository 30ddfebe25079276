"""What a node counts. Logs, summaries and metrics all read these."""

from collections import ChainMap, Counter
from dataclasses import dataclass, field


@dataclass(slots=True)
class LinkStats:
    """The traffic with one neighbour. Bytes are UDP payload; control is all but long packets."""

    sent_packets: int = 0
    sent_bytes: int = 0
    sent_control_bytes: int = 0
    steering_bytes: int = 0  # of those sent: plans, requests, reports and fillers
    received_packets: int = 0
    received_bytes: int = 0
    lost_packets: int = 0  # of those sent, as the neighbour reports
    checked_packets: int = 0  # only a sink can check
    polluted_packets: int = 0
    rate: float = 0.0  # bytes a second that the link is thought to carry away
    round_trip: float = 0.0  # seconds; 0 until it is measured
    address: str = ""  # that the latest handshake proved
    handshake_at: float | None = None
    drops: Counter[str] = field(default_factory=Counter)


@dataclass(slots=True)
class TunnelStats:
    """With one far end. Bytes are the programs' own, and UDP mappings count as connections."""

    up: bool = False
    open_connections: int = 0
    connections: int = 0
    resets: int = 0
    sent_bytes: int = 0
    received_bytes: int = 0
    sent_datagrams: int = 0
    received_datagrams: int = 0
    dropped_datagrams: int = 0


@dataclass(slots=True)
class Stats:
    links: dict[str, LinkStats] = field(default_factory=dict)
    drops: Counter[str] = field(default_factory=Counter)  # of datagrams from no neighbour
    tunnels: dict[str, TunnelStats] = field(default_factory=dict)
    side_bytes: int = 0  # both ways
    stream_bytes: int = 0  # acknowledged by every sink, or at a sink decoded
    generations: int = 0
    stages: int = 0
    error_rank: int = 0  # the sum over the generations decoded here
    max_error_rank: int = 0
    plain_generations_wrong: int = 0  # of a decoder that trusts every packet, when one is run
    delivered_transfers: int = 0
    failed_transfers: int = 0
    plans: int = 0  # that the source has made, or another node has followed
    planned_rate: float = 0.0  # bytes of frames a second, by the source's newest plan
    # At an origin: the evidence against each link that one of its flows disputes now, and ever.
    disputes: ChainMap[tuple[str, str], str] = field(default_factory=ChainMap)
    verdicts: Counter[tuple[str, str, str]] = field(default_factory=Counter)
