"""`rrnc_net.Source`."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from rrnc_net.api.node import Node, checked_key, checked_timeout
from rrnc_net.daemon.files import (
    Arguments,
    BytesPayload,
    Exclusions,
    FileSet,
    Options,
    StreamFramer,
)
from rrnc_net.daemon.host import chosen_sinks
from rrnc_net.daemon.source import Sending, SourceDaemon
from rrnc_net.errors import UndeliveredError
from rrnc_net.network.model import Network, Role
from rrnc_net.protocol.crypto.identity import Identity
from rrnc_net.protocol.source import Content

Buffer = bytes | bytearray | memoryview

_CHUNKS_PER_TURN = 256


@dataclass(frozen=True, slots=True, kw_only=True)
class Receipt:
    """What a send came to. Unless it raised or was a dry run, every sink has it all on disk."""

    files: int
    size: int
    seconds: float
    skipped: Mapping[str, str]
    """Why each path inside a folder, such as a symbolic link, was left out."""
    sent: Sequence[str] = ()
    """The names of the files and links that some sink lacked."""
    already_there: Sequence[str] = ()
    failed: Mapping[str, str] = field(default_factory=dict)
    """Why each name is missing at some sink. Only an UndeliveredError's receipt has any."""


class Source(Node[SourceDaemon]):
    """Sends to every sink below it, or `to` those named.

    `key` serves them all, or maps each name to its own. A send that a sink does not confirm raises
    UndeliveredError. Concurrent sends take turns.
    """

    def __init__(
        self,
        network: Network,
        key: bytes | Mapping[str, bytes] | None = None,
        *,
        timeout: float = 30.0,
        bind: str | None = None,
        metrics: str | None = None,
        identity: Identity | None = None,
        via: Mapping[str, str] | None = None,
        bwlimit: str | None = None,
        fixed_plan: bool = False,
        to: str | Iterable[str] = (),
    ) -> None:
        super().__init__(network, bind, metrics, identity, via, bwlimit)
        self._host.check_identity(network, name := self._host.source_in(network))
        self._to = chosen_sinks(network, name, [to] if isinstance(to, str) else to)
        key = {} if key is None and identity else key
        keys = key if isinstance(key, Mapping) else dict.fromkeys(network.sinks, key)
        self._keys = {
            network.node(sink, Role.SINK).name: checked_key(one) for sink, one in keys.items()
        }
        self._timeout, self._steer = checked_timeout(timeout), not fixed_plan

    @property
    def disputes(self) -> Mapping[tuple[str, str], str]:
        """The links that steering now avoids, each with its evidence. Either end may be lying."""
        return dict(self._daemon.stats.disputes)

    async def send_path(
        self,
        *paths: str | os.PathLike[str],
        archive: bool = False,
        exclude: Iterable[str] = (),
        dry_run: bool = False,
    ) -> Receipt:
        """Send files and folders, each under the last part of its path, where they are lacking.

        `archive` keeps links and permissions, and `exclude` takes gitignore patterns.
        """
        arguments = await asyncio.to_thread(Arguments, paths, Exclusions(exclude))
        files = FileSet(arguments, Options(bool(archive), bool(dry_run)))
        sending = await self._daemon.send_files(files)
        receipt = await asyncio.to_thread(_receipt_for, files, sending)
        if sending.failures:
            raise UndeliveredError(sending.failures, receipt)
        return receipt

    async def send_bytes(self, data: Buffer, name: str) -> Receipt:
        """Send bytes as a file of this name."""
        memoryview(data).release()  # refuses a number, of which bytes() would make zeros
        payload = await asyncio.to_thread(BytesPayload, data, name)
        return _receipt_for_one(await self._daemon.send(payload), name, payload.file_bytes)

    async def send_stream(self, chunks: AsyncIterable[Buffer], name: str) -> Receipt:
        """Send chunks as they come, as a file of this name. What they raise is raised here."""
        framer, pieces = StreamFramer(name), aiter(chunks)

        async def framed(_: int) -> AsyncGenerator[bytes | memoryview]:
            count = 0
            async for chunk in pieces:
                if frame := framer.frame(chunk):
                    yield frame
                count += 1
                if count % _CHUNKS_PER_TURN == 0:  # the iterable may never let the loop run
                    await asyncio.sleep(0)
            yield framer.finish()

        content = Content(framer.content_id, None, seekable=False)
        sending = await self._daemon.send_chunks(content, framed)
        return _receipt_for_one(sending, name, framer.file_bytes)

    def _make(self) -> SourceDaemon:
        return SourceDaemon(
            self._network,
            self._keys,
            timeout=self._timeout,
            host=self._host,
            steer=self._steer,
            to=self._to,
        )


def _receipt_for(files: FileSet, sending: Sending) -> Receipt:
    sent, present = (tuple(map(os.fsdecode, names)) for names in files.outcomes())
    return Receipt(
        files=files.files,
        size=files.file_bytes,
        seconds=sending.seconds,
        skipped=dict(files.skipped),
        sent=sent,
        already_there=present,
        failed={os.fsdecode(failure.name): failure.reason for failure in files.failures()},
    )


def _receipt_for_one(sending: Sending, name: str, size: int) -> Receipt:
    if sending.failures:
        raise UndeliveredError(sending.failures)
    return Receipt(files=1, size=size, seconds=sending.seconds, skipped={}, sent=(name,))
