"""What one direction of a simulated link has done."""

from collections import Counter
from dataclasses import dataclass, field, fields


@dataclass(slots=True)
class Traffic:
    """Bytes are whole Ethernet frames. Subtract an earlier reading to get the time between."""

    capacity_bytes: float = 0.0  # what it could have carried
    carried_bytes: float = 0.0  # through the bottleneck, whether or not they were lost after it
    lost_bytes: int = 0  # at random, or for exceeding the MTU
    dropped_bytes: int = 0  # at the full queue
    waits: Counter[int] = field(default_factory=Counter)  # packets, by milliseconds in the queue

    def __sub__(self, earlier: "Traffic") -> "Traffic":
        return Traffic(*(getattr(self, f.name) - getattr(earlier, f.name) for f in fields(self)))

    @property
    def utilisation(self) -> float:
        return self.carried_bytes / self.capacity_bytes if self.capacity_bytes else 0.0

    @property
    def loss_rate(self) -> float:
        return min(1.0, self.lost_bytes / self.carried_bytes) if self.carried_bytes else 0.0

    @property
    def drop_rate(self) -> float:
        return self.dropped_bytes / max(1.0, self.carried_bytes + self.dropped_bytes)

    def queueing_delay(self, percentile: float) -> float:
        """The seconds that this percentage of the packets waited at most."""
        left = self.waits.total() * percentile / 100
        for milliseconds, packets in sorted(self.waits.items()):
            left -= packets
            if left <= 0:
                return milliseconds / 1000
        return 0.0
