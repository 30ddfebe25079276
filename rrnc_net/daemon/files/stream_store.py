"""Writes the content of one file or stream to a descriptor, as it arrives."""

import os
import queue
import select
import threading

from rrnc_net.daemon.files import system
from rrnc_net.daemon.files.names import printable
from rrnc_net.daemon.files.store import Delivery
from rrnc_net.daemon.files.stream_format import Entry, Kind, Parser, Verified
from rrnc_net.errors import ConfigError, TransferError


class StreamStore:
    """The store behind `--out -`. The descriptor stays the caller's."""

    def __init__(self, fd: int) -> None:
        try:
            os.fstat(fd)
        except OSError as error:
            raise ConfigError(f"cannot write to the output: {error.strerror}") from None
        system.widen_pipe(fd)
        self._fd = fd
        self._stop = system.Stop()
        self._outcomes: queue.SimpleQueue[OSError | None] = queue.SimpleQueue()
        self._deliveries: list[Delivery] = []
        self._start(None, None)

    def _start(self, content_id: bytes | None, size: int | None) -> None:
        self._content_id = content_id
        self._parser = Parser(size)
        self._name = b""
        self._written = False
        self._verified: Verified | None = None
        self._committed = False
        self._failure: TransferError | None = None

    def open(self, content_id: bytes, size: int | None) -> int:
        self._stop.check()
        if content_id == self._content_id and (self._written or self._committed):
            self._check_usable()
        elif self._written and not self._committed:
            raise TransferError(
                f"the output already holds part of {printable(self._name)}, whose transfer "
                "broke off, and other content cannot follow it: restart the sink"
            )
        else:
            self._start(content_id, size)
        return self._parser.offset

    def write(self, chunk: bytes | memoryview) -> None:
        self._check_usable()
        content = []
        try:
            for event in self._parser.feed(chunk):
                if isinstance(event, Entry):
                    self._begin(event)
                elif isinstance(event, Verified):
                    self._verified = event
                else:
                    content.append(event)
            if content:
                self._output(content)
        except TransferError as error:
            self._failure = error
            raise

    def commit(self) -> None:
        self._check_usable()
        self._parser.finish()
        try:
            system.sync_if_possible(self._fd)
        except OSError as error:
            self._failure = _output_error(error)
            raise self._failure from error
        if self._verified and not self._committed:
            size, digest = self._verified.size, self._verified.digest
            self._deliveries.append(Delivery(os.fsdecode(self._name), None, size, digest.hex()))
        self._committed = True

    def take_deliveries(self) -> list[Delivery]:
        taken, self._deliveries = self._deliveries, []
        return taken

    def suspend(self) -> None:
        """Output cannot be taken back, so the position is always kept."""

    def release(self) -> None:
        if self._committed:
            self._start(None, None)

    def close(self) -> None:
        self._stop.set()
        self._outcomes.put(None)

    def _check_usable(self) -> None:
        self._stop.check()
        if self._failure:
            raise self._failure.with_traceback(None)
        if self._content_id is None:
            raise TransferError("no transfer is open")

    def _begin(self, entry: Entry) -> None:
        if entry.kind is Kind.FOLDER or not entry.last:
            raise TransferError(
                "the source sends a folder or several files (starting with "
                f"{printable(entry.name)}), but --out - takes one file or stream: "
                "give the sink a folder, or send an archive"
            )
        self._name = entry.name

    def _output(self, content: list[memoryview]) -> None:
        # Nothing can interrupt a blocking write, and O_NONBLOCK would also hit every process that
        # shares the descriptor. So the write gets a thread that close() can leave behind.
        self._written = True
        threading.Thread(target=self._drain, args=(content,), daemon=True).start()
        error = self._outcomes.get()
        self._stop.check()
        if error:
            raise _output_error(error) from error

    def _drain(self, content: list[memoryview]) -> None:
        try:
            for piece in content:
                while piece and not self._stop.is_set():
                    try:
                        piece = piece[os.write(self._fd, piece) :]
                    except BlockingIOError:
                        system.is_ready(self._fd, select.POLLOUT, system.WAKE_MILLISECONDS)
        except OSError as error:
            self._outcomes.put(error)
        else:
            self._outcomes.put(None)


def _output_error(error: OSError) -> TransferError:
    if isinstance(error, BrokenPipeError):
        return TransferError("the program that reads the sink's output has closed the pipe")
    return TransferError(f"cannot write to the sink's output: {error.strerror}")
