"""Both ends of a transfer's byte stream: payloads make it, stores take it apart.

Everything here blocks, and belongs in a worker thread. docs/files.md has the rules and formats.
"""

from rrnc_net.daemon.files.exchange.file_set import FileSet
from rrnc_net.daemon.files.exchange.receiver import Refusal
from rrnc_net.daemon.files.exchange.sender import Options
from rrnc_net.daemon.files.exclusions import Exclusions
from rrnc_net.daemon.files.folder_store import FolderStore
from rrnc_net.daemon.files.listing import Arguments, Skipped
from rrnc_net.daemon.files.names import printable
from rrnc_net.daemon.files.payload import BytesPayload, PathPayload, Payload
from rrnc_net.daemon.files.store import DamagedPartialError, Delivery, Present, Store
from rrnc_net.daemon.files.stream_payload import StreamFramer, StreamPayload
from rrnc_net.daemon.files.stream_store import StreamStore
from rrnc_net.daemon.files.watcher import Watcher

__all__ = [
    "Arguments",
    "BytesPayload",
    "DamagedPartialError",
    "Delivery",
    "Exclusions",
    "FileSet",
    "FolderStore",
    "Options",
    "PathPayload",
    "Payload",
    "Present",
    "Refusal",
    "Skipped",
    "Store",
    "StreamFramer",
    "StreamPayload",
    "StreamStore",
    "Watcher",
    "printable",
]
