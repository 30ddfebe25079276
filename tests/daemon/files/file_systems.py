"""Other file systems' habits, simulated on whatever holds the tests' temporary folder."""

import errno
import itertools
import os
import re
from unicodedata import normalize

from rrnc_net.daemon.files import system

# How a file system compares names, and how it stores them.
IGNORES_CASE = (str.upper, str)
IGNORES_FORM = (lambda name: normalize("NFD", name), str)
STORES_NFD = (lambda name: normalize("NFD", name),) * 2
DROPS_DOTS = (lambda name: name.rstrip(". "),) * 2


def simulate_names(monkeypatch, compared=str, stored=str, forbids=None, code=errno.EINVAL):
    """Apply to each call that has a folder's descriptor. A source may still hold lookalikes."""

    def resolve(name, folder, creates):
        if folder is None:
            return name
        name = os.fsdecode(name)
        if creates and forbids and re.search(forbids, name):
            raise OSError(code, os.strerror(code))
        found = [each for each in os.listdir(folder) if compared(each) == compared(name)]
        return stored(name) if not found else name if name in found else found[0]

    def one_name(call, creates):
        def simulated(name, *args, dir_fd=None, **kwargs):
            return call(resolve(name, dir_fd, creates(*args)), *args, dir_fd=dir_fd, **kwargs)

        return simulated

    def two_names(call):
        def simulated(old, new, *, dst_dir_fd=None, **kwargs):
            return call(old, resolve(new, dst_dir_fd, True), dst_dir_fd=dst_dir_fd, **kwargs)

        return simulated

    monkeypatch.setattr(os, "open", one_name(os.open, lambda flags, *_: flags & os.O_CREAT))
    monkeypatch.setattr(os, "mkdir", one_name(os.mkdir, lambda *_: True))
    for function in ("stat", "unlink"):
        monkeypatch.setattr(os, function, one_name(getattr(os, function), lambda *_: False))
    for function in ("rename", "link"):
        monkeypatch.setattr(os, function, two_names(getattr(os, function)))
    monkeypatch.setattr(system, "_exclusive_rename", lambda: None)


class _Status:
    def __init__(self, real, changes):
        self._real = real
        vars(self).update(changes)

    def __getattr__(self, name):
        return getattr(self._real, name)


def simulate_status(monkeypatch, changes):
    """`changes` takes a real status, and returns the fields that differ."""

    def wrap(call):
        def simulated(*args, **kwargs):
            real = call(*args, **kwargs)
            return _Status(real, changes(real))

        return simulated

    for function in ("stat", "lstat", "fstat"):
        monkeypatch.setattr(os, function, wrap(getattr(os, function)))


def simulate_drifting(monkeypatch, *fields):
    """Give these fields a new value at each look."""
    numbers = itertools.count(1)
    simulate_status(monkeypatch, lambda _: {field: next(numbers) for field in fields})


def simulate_mount(monkeypatch, point, bind):
    """No rename crosses into the folder `point`. A bind mount has its parent's device number."""
    fstat, lstat = os.fstat, os.lstat

    def is_inside(status):
        folders = [folder for folder, _, _ in os.walk(point)]
        return status.st_ino in {lstat(folder).st_ino for folder in folders}

    def wrap(call):
        def simulated(old, new, *, src_dir_fd, dst_dir_fd, **kwargs):
            if is_inside(fstat(src_dir_fd)) != is_inside(fstat(dst_dir_fd)):
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
            return call(old, new, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd, **kwargs)

        return simulated

    def device_fstat(fd):
        real = fstat(fd)
        return _Status(real, {"st_dev": real.st_dev + is_inside(real)})

    for function in ("rename", "link"):
        monkeypatch.setattr(os, function, wrap(getattr(os, function)))
    monkeypatch.setattr(system, "_exclusive_rename", lambda: None)
    if not bind:
        monkeypatch.setattr(os, "fstat", device_fstat)
