"""What the type of a file system says about how far it can be trusted."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from functools import lru_cache

_FAT = ("vfat", "msdos", "exfat")
# These may number a file anew each time that it enters the kernel's cache.
_TRANSIENT_INODES = (*_FAT, "fuse", "macfuse", "cifs", "smb", "9p", "vboxsf", "webdav")
_REMOTE = ("nfs", "cifs", "smb")
# Every change to these passes through this kernel, which keeps their inodes and ctimes exactly.
_NATIVE = ("ext", "xfs", "btrfs", "f2fs", "bcachefs", "zfs", "tmpfs", "overlay", "apfs", "hfs")


def keeps_inodes(device: int) -> bool:
    return not type_of(device).startswith(_TRANSIENT_INODES)


def keeps_ctime(device: int) -> bool:
    """FAT has no field for it, so the ctime in the cache is lost with the cache."""
    return not type_of(device).startswith(_FAT)


def is_remote(device: int) -> bool:
    return type_of(device).startswith(_REMOTE)


def is_native(device: int) -> bool:
    return type_of(device).startswith(_NATIVE)


def notifies(device: int) -> bool:
    """Whether this kernel sees every change, so that its notifications miss none."""
    return is_native(device) or type_of(device).startswith(_FAT)


def forget() -> None:
    """Read the mount table again: a device number is reused after an unmount."""
    type_of.cache_clear()


@lru_cache
def type_of(device: int) -> str:
    """The type of the file system on `device`, or "" if it is not known."""
    with suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "linux":
            with open("/proc/self/mountinfo", "rb") as table:
                return from_mountinfo(table.read(), device)
        return from_bsd_mount(subprocess.check_output(["/sbin/mount"]), device)
    return ""


def from_mountinfo(table: bytes, device: int) -> str:
    number = b"%d:%d" % (os.major(device), os.minor(device))
    found = re.search(rb"(?m)^\d+ \d+ %b .*? - (\S+)" % number, table)
    # Each subvolume of btrfs has a device number of its own, which the table does not show.
    unlisted = "btrfs" if not os.major(device) and b" - btrfs " in table else ""
    return os.fsdecode(found[1]) if found else unlisted


def from_bsd_mount(table: bytes, device: int) -> str:
    for path, kind in reversed(re.findall(rb"(?m)^.*? on (/.*) \((\w+)[^(]*\)$", table)):
        name = os.fsdecode(kind)
        # The table has no device numbers, and a stat can hang on a dead NFS server.
        with suppress(OSError):
            if name.startswith(_TRANSIENT_INODES + _NATIVE) and os.stat(path).st_dev == device:
                return name
    return ""
