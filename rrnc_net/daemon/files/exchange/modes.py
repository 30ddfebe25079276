"""The permissions that a sink gives. None is ever setuid or setgid."""

import os
import stat


def to_create(source: int) -> int:
    """The umask is yet to apply. A partial copy, or a folder in use, needs its owner's rights."""
    return source & 0o777 | (0o700 if stat.S_ISDIR(source) else 0o600)


def final(source: int, current: int, archive: bool) -> int:
    """Without `archive`, no more open than either the original or the umask allows."""
    if stat.S_ISDIR(source):
        inherited = current & stat.S_ISGID  # from the sink's own folder
        return source & 0o1777 | inherited | _needed(0o500) if archive else stat.S_IMODE(current)
    allowed = 0o777 if archive else current | (current & 0o444) >> 2  # execute goes with read
    return source & 0o777 & allowed | _needed(0o400)


def _needed(bits: int) -> int:
    """For the sink to check it again in the next run."""
    return bits if os.geteuid() else 0
