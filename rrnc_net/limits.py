"""Every cap on a table, queue or input. docs/limits.md lists them, and a test keeps it true."""

KIB = 1024
MIB = 1024 * KIB

# The network file
NETWORK_FILE_BYTES = 1 * MIB
NODES = 1024
SINKS = 255  # a packet names its sink in one byte, and 255 means all of them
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

# Sockets
SOCKET_BUFFER_BYTES = 4 * MIB
READ_BYTES = 512 * KIB  # from one neighbour, before the others get their turn

# Files
PATH_BYTES = 4096
UNSYNCED_FILES = 512  # complete files that wait for one shared sync
PARTIAL_TRANSFERS = 16  # kept on a sink's disk for resuming

# Generations and stages
ERROR_RANK_GENERATIONS = 4  # past an error rank of 4 x generation_size, dirty packets are discarded
