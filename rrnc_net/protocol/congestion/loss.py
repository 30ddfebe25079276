"""The share of its recent packets that a link has lost."""

_MEMORY_PACKETS = 400  # measures a loss of 10% to within about 1.5 points


class LossEstimator:
    def __init__(self, memory: int = _MEMORY_PACKETS) -> None:
        self._memory = memory
        self._sent, self._lost = 20.0, 1.0  # a guess under which a handshake's packets go twice
        self.share = self._lost / self._sent

    def note(self, sent: float, lost: float) -> None:
        kept = self._memory / (self._memory + sent)
        self._sent, self._lost = self._sent * kept + sent, self._lost * kept + lost
        self.share = self._lost / self._sent
