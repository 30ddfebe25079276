from collections.abc import Callable
from typing import TypeAlias

from rrnc_net.field import Matrix

# AES and its subkey; where the seal begins; the covered bytes of a packet; the first byte of a
# slice, and its covered bytes.
_Key: TypeAlias = tuple[Callable[[bytes], bytes], bytes, int, int, int, int]

def seal(key: _Key, packets: Matrix, index: bytes, first_counter: int, /) -> None: ...
def verify(key: _Key, packets: Matrix, /) -> bytes: ...
