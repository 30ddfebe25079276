"""Every cap on a table, queue or input. docs/limits.md lists them, and a test keeps it true."""

from typing import Any

KIB = 1024
MIB = 1024 * KIB

# The network file
NETWORK_FILE_BYTES = 1 * MIB
NODES = 1024
SINKS = 255  # a packet names its sink in one byte, and 255 means all of them
SOURCES = 64
PAIRS = 1024  # sources times sinks; each pair may have a tunnel, which is two flows
NEIGHBOURS = 64
NODE_NAME_CHARS = 64
MIN_MTU_BYTES = 576
MAX_MTU_BYTES = 9216
MIN_GENERATION_PACKETS = 4
MAX_GENERATION_PACKETS = 256
KEY_FILE_BYTES = 4 * KIB

# Quotas
QUOTA_SLOTS = 720  # divisible by 1 to 6, 8, 9, 10, 12 and 16, so even splits are exact
SHORT_STAGE_PACKETS = 32  # with one honest packet among them, three hash points suffice
CACHED_QUOTAS = 2048

# Sockets
SOCKET_BUFFER_BYTES = 4 * MIB
READ_BYTES = 3 * MIB  # from one neighbour, before the others get their turn
ADDRESSES_PER_NAME = 8
PATHS_PER_NEIGHBOUR = ADDRESSES_PER_NAME + 2  # it may write to our other addresses too
SIDE_TURN_DATAGRAMS = 64
STRANGER_TURN_DATAGRAMS = 32  # read every 50 ms; the kernel drops the rest

# Files
PATH_BYTES = 4096
UNSYNCED_FILES = 512  # complete files that wait for one shared sync
UNSYNCED_BYTES = 64 * MIB  # of those files, so that large ones appear one by one
SYNC_THREADS = 16
OPEN_NAMES = 1 << 22  # that a sink remembers to find collisions, at about 200 bytes each
WATCH_BATCH_FILES = 1024
WATCH_BATCH_BYTES = 64 * MIB  # a larger file goes alone, so that every retry can resume it
WATCH_PAUSE_SECONDS = 30  # the longest, before a file that keeps failing is tried again
PARTIAL_TRANSFERS = 16  # kept on a sink's disk for resuming, in stream version 1
PARTIAL_FILES = 1024  # likewise, in version 2
PARTIAL_DAYS = 7  # after its last write, a partial copy expires
LISTING_ROWS = 512  # an old SQLite takes 999 parameters
RECORD_BYTES = 4 * MIB  # a listing of links with the longest targets takes 2.2
HOLE_BYTES = 1 * MIB  # in one record, since the sink has to hash them
SEND_ATTEMPTS = 3  # for a file that changes while it is read
DIGEST_CACHE_BYTES = 1024 * MIB  # some 11 million files
READ_AHEAD_CHUNK_BYTES = 3 * MIB  # one read of the source's input
WRITE_BATCH_BYTES = 4 * MIB  # handed to the sink's disk thread at once
UNTAKEN_NEWS = 65536  # deliveries that a program has not iterated over, before the sink pauses

# Generations and stages
ERROR_RANK_GENERATIONS = 4  # past an error rank of 4 x generation_size, dirty packets are discarded
LEAST_ERROR_RANK = 64  # the cap for small generations, whose stages may have 64 packets
STAGE_GENERATIONS = 5  # a stage has at most 5 x generation_size packets, or 64 if that is more
STAGES = 65535  # of one generation; the header has two bytes for it
REMEMBERED_STAGES = 16  # of one generation, at a sink; later ones replace the oldest
WINDOW_BYTES = 16 * MIB  # in flight; 1 Gbit/s for 130 ms
WINDOW_GENERATIONS = 512
POOL_BYTES = 32 * MIB  # of undecoded packets at a sink: two windows
INPUT_BYTES = 4 * MIB  # read ahead by the source

# Links
UPSTREAM_BYTES = 16 * MIB  # of groups held for one upstream: a window
ALL_UPSTREAMS_BYTES = 48 * MIB  # split evenly, when there are more than three
UPSTREAM_GROUPS = 4096  # a group counts as at least 16 MiB / 4096 of its upstream's bytes
SHORT_UPSTREAM_BYTES = 2 * MIB  # the same budget, for the short packets of one direction
TOMBSTONES = 262144  # 2 MiB for each kind of packet; several seconds of the fastest flood
GROUP_SECONDS = 30  # a generation takes 9 at 32 kbit/s, and may queue behind two others
QUEUED_JOBS = 2048  # on one link, for one upstream; as many again of short packets
BURSTS_IN_FLIGHT = 4096  # on one link
REPORT_PACKETS = 1024  # the latest on a link, whose loss a report can name
REPORT_SPAN_PACKETS = 16384  # older ones, up to here, count as arrived, unless the link is lossy
REPAIRS_PER_PACKET = 2  # enough for 66% loss
SLICES = 16  # of a jumbo packet

# Flows. The budgets of a link, and of steering, hold for each.
FULL_FLOWS = 4  # of one origin; if more are live at a node, they split as many budgets
LEAST_FLOW_BYTES = 32 * KIB  # of groups held for one upstream, however the budgets are split
BLOCKED_FLOWS = 128  # that one report names

# Handshakes
HANDSHAKES_PER_SECOND = 20  # that one neighbour may begin; each costs four Diffie-Hellmans
REMEMBERED_STARTS = 256  # of one neighbour, whose knocks are known again when replayed
PREVIOUS_KEYPAIRS = 2  # of one link; when both ends dial at once, each gets two
REMEMBERED_PINGS = 16
HELD_BATCHES = 32  # for one neighbour, while there are no keys
HELD_BYTES = 64 * KIB
UNKNOWN_TURN_DATAGRAMS = 256  # from addresses without a socket; they get a tenth of the time

# Steering
PLANS = 16  # of the current source at a node, and as many others
CLOSED_GROUPS = 256  # that a node has witnessed, and admits no more of
STEERING_MESSAGE_BYTES = 64 * KIB  # a plan takes 4 for each link of each sink's flow
PARTIAL_MESSAGES = 8  # from one neighbour
QUEUED_MESSAGES = 16  # on one link, from one origin
SEEN_MESSAGES = 8192
MESSAGES_PER_SECOND = 20  # from one origin, by way of one neighbour
ORDERS_PER_SECOND = 100  # likewise, of a source's plans and requests that cannot be replays
AUDITED_TRANSFERS = 64  # whose stages the source still knows for its own

# Control messages
REPLAY_WINDOW_MESSAGES = 4096
BUNDLED_MESSAGES = 8  # under one short packet's nonce
REMEMBERED_HELLOS = 256
REASON_BYTES = 300
REPLY_PIECE_BYTES = 1000
REPLY_WINDOW_PIECES = 16  # in flight from a sink
REPLY_BACKLOG_BYTES = 1 * MIB  # behind those, before the sink pauses

# Tunnels, for each far end
CONNECTIONS = 1024  # at once, UDP mappings included
MAPPINGS = 256  # of one UDP listener; the least recently used makes way
MAPPING_SECONDS = 180  # without a datagram; RFC 4787 asks a NAT for 120 or more
DATAGRAM_SECONDS = 5  # then it is given up; enough to route around a liar
SERVICE_NAME_CHARS = 64
SEND_BUFFER_BYTES = 512 * KIB  # of one connection, before its writer is paused
FIRST_WINDOW_BYTES = 128 * KIB  # of one connection; it grows while it holds a sender back
CONNECTION_BYTES = 16 * MIB  # the largest window, and the most datagrams that wait in a mapping
TUNNEL_POOL_BYTES = 64 * MIB  # for all that connections have beyond their first window
UNREAD_BYTES = 256 * MIB  # more than all windows, but an idle one's credit outlives its share
TIMED_NOTES = 1024  # whose ACKs are awaited

# The metrics port
HTTP_CLIENTS = 32  # at once; the oldest makes way for a new one
HTTP_CLIENT_SECONDS = 5
HTTP_REQUEST_BYTES = 8 * KIB
METRICS_PAGE_BYTES = 1 * MIB  # that `rrnc status` reads; 64 neighbours need a fifth of it

# Rehearsals
SCENARIO_FILE_BYTES = 1 * MIB  # or a trace, of some five hours
REHEARSAL_SECONDS = 3600

# Malicious relays
ATTACK_BYTES = 16 * MIB  # of packets held back, or recorded for replay
ATTACK_GROUPS = 1024  # that a flooder remembers


def evict_oldest(table: dict[Any, Any], limit: int) -> None:
    """Drop the first entry of a table that is over its limit."""
    if len(table) > limit:
        del table[next(iter(table))]
