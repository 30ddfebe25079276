"""Keeps the price of a fresh page the same for every contender."""

import mmap

import numpy as np

_STRIDE_BYTES = 64 * mmap.PAGESIZE


def keep_backed(size: int) -> mmap.mmap:
    """Leave `size` bytes of free memory that need no help from a hypervisor, until this is closed.

    A virtual machine may hand large free blocks back to its host, seconds after their last use.
    Filling them again costs more than a transfer does, and falls on whoever starts latest. So
    touch the memory, and free all but a page here and there, which keeps the blocks small.
    """
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    memory.madvise(mmap.MADV_NOHUGEPAGE)
    np.frombuffer(memory, np.uint8)[:: mmap.PAGESIZE] = 1
    for start in range(mmap.PAGESIZE, size, _STRIDE_BYTES):
        memory.madvise(mmap.MADV_DONTNEED, start, _STRIDE_BYTES - mmap.PAGESIZE)
    return memory
