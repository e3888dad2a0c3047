"""The locks around the back ends' imports and compilers, among threads and among processes.

A forked child has only the thread that forked. A lock that another thread held would never be released there, and
what it guarded would stay half done. So a fork waits for each lock of this file.
"""

import os
import threading
from pathlib import Path
from typing import Any

# filelock has hooks for a fork too. Imported first, they run after ours, while no thread needs its file lock.
from filelock import FileLock

IMPORT_LOCK = threading.RLock()  # held while a back end is imported

_held_over_fork: list[Any] = [IMPORT_LOCK]


def hold_over_fork(lock: Any) -> None:
    """Make every fork wait for a reentrant lock. A back end calls this while it is imported."""
    _held_over_fork.append(lock)


def process_lock(path: Path) -> FileLock:
    """Return a lock among processes. Take it only inside a lock that is held over a fork."""
    return FileLock(path)


def _acquire_all() -> None:
    for lock in _held_over_fork:  # once the first is held, the list cannot grow
        lock.acquire()


def _release_all() -> None:
    for lock in reversed(_held_over_fork):
        lock.release()


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all)
