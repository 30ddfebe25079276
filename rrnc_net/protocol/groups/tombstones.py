"""What a node still knows of the groups that a flood has evicted from its memory.

Without it, an upstream could send its quota of junk, evict the group, and send its quota again.
The table has a fixed size, and each entry overwrites whatever was in its slot. Slots depend on a
secret, so erasing a given entry takes about as many groups as there are slots.
"""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from hashlib import blake2s

from rrnc_net import limits
from rrnc_net.coding.mixing import Entropy
from rrnc_net.protocol import wire
from rrnc_net.protocol.wire import Group

_COUNT_BITS = 16  # of an entry; the rest identifies the group and the sender
_MARK_BYTES = 6  # with the count, they fill a slot of 8


class Tombstones:
    """So many `flows` split the slots."""

    def __init__(self, senders: Iterable[str], entropy: Entropy, flows: int = 1) -> None:
        self._size = limits.TOMBSTONES // flows
        self._senders, self._entropy = tuple(senders), entropy
        self._secret = b""
        self._slots = array("Q")  # empty until it is needed

    def record(self, group: Group, admitted: Mapping[str, int]) -> None:
        if not self._slots:
            self._secret = self._entropy(16)
            self._slots = array("Q", [0]) * self._size
        for sender, mark in self._marks(group):
            if sender in admitted:
                self._slots[mark % self._size] = mark << _COUNT_BITS | admitted[sender]

    def admitted(self, group: Group) -> dict[str, int]:
        """How many packets of the group each sender had got in, when it was evicted."""
        found = {}
        for sender, mark in self._marks(group) if self._slots else ():
            owner, count = divmod(self._slots[mark % self._size], 1 << _COUNT_BITS)
            if owner == mark:
                found[sender] = count
        return found

    def _marks(self, group: Group) -> Iterator[tuple[str, int]]:
        digest = blake2s(self._secret + wire.pack([*group]), digest_size=_MARK_BYTES).digest()
        first = int.from_bytes(digest)
        return ((sender, first ^ index) for index, sender in enumerate(self._senders))
