"""Has Linux drop a flood before it takes a socket's room, by a classic BPF program."""

import ctypes
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress

from rrnc_net.daemon.udp import quirks

_ATTACH, _DETACH = 26, 27  # SO_ATTACH_FILTER and SO_DETACH_FILTER
_LOAD_WORD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_UDP_HEADER_BYTES = 8  # the program sees it too
_INSTRUCTION = struct.Struct("HBBI")


def admit_only(sock: socket.socket, offset: int, words: Iterable[bytes]) -> None:
    """Let in only datagrams with one of these four bytes at the offset, where the system can."""
    program = [(_LOAD_WORD, 0, 0, _UDP_HEADER_BYTES + offset)]
    for word in words:
        program += (_JUMP_IF_EQUAL, 0, 1, int.from_bytes(word)), (_RETURN, 0, 0, 0xFFFFFFFF)
    program.append((_RETURN, 0, 0, 0))
    code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(*one) for one in program))
    _set(sock, _ATTACH, struct.pack("HP", len(program), ctypes.addressof(code)))


def admit_all(sock: socket.socket) -> None:
    _set(sock, _DETACH, bytes(4))


def _set(sock: socket.socket, option: int, value: bytes) -> None:
    if quirks.LINUX:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, value)
