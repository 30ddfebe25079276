"""A batch whose payloads stay where they are until the kernel gathers them, which saves a copy."""

import numpy as np

from rrnc_net.field import Matrix


class Scattered:
    """Each datagram is a row of `heads`, and then a tail. The `blocks` hold those in their order.

    In each row of a block, a tail begins at each of the `starts`, and the last ends with the row.
    The heads are the batch's own, and hold all that a tag covers. Nobody changes the blocks.
    """

    __slots__ = ("blocks", "heads", "shape", "size", "starts")

    def __init__(self, heads: Matrix, blocks: list[Matrix], starts: range = range(1)) -> None:
        self.heads, self.blocks, self.starts = heads, blocks, starts
        self.shape = len(heads), heads.shape[1] + blocks[0].shape[1] - starts[-1]
        self.size = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return len(self.heads)


Batch = Matrix | Scattered


def heads_of(batch: Batch) -> Matrix:
    return batch.heads if isinstance(batch, Scattered) else batch


def gathered(batch: Batch) -> Matrix:
    """One datagram to a row."""
    if not isinstance(batch, Scattered):
        return batch
    whole, head_bytes = np.empty(batch.shape, np.uint8), batch.heads.shape[1]
    whole[:, :head_bytes] = batch.heads
    tails, end = whole.reshape(-1, len(batch.starts), batch.shape[1])[:, :, head_bytes:], 0
    for block in batch.blocks:
        own = tails[end : (end := end + len(block))]
        for position, start in enumerate(batch.starts):
            own[:, position] = block[:, start : start + tails.shape[2]]
    return whole
