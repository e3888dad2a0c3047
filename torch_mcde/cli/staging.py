"""Files that replace others all at once or not at all, even if the process is killed.

A file system can replace only one name at a time. So a command writes into `new/` in a hidden *stage*, and then:

1. The link `shown` is made, and points to `old/`.
2. Each earlier file gets a second name in `old/`. Each name in the folder becomes a link that leads through `shown`.
3. `shown` is pointed to `new/`. This one step changes all the files.
4. The files that `shown` points to replace their links, and the stage is removed.

Step 4 also undoes steps 1 and 2, and can be repeated. So it cleans up after a failure, and the next command runs it
after a kill. Where the file system has no links, `shown` is a text file, and the names are absent from step 2 to 4.
"""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from torch_mcde.cli import STOP_SIGNALS

_PREFIX = ".partial-torch-mcde-"
_NEW = "new"
_OLD = "old"
_SHOWN = "shown"
_NO_LOCKS = (OSError, NotImplementedError)  # as some network file systems answer


class Stage:
    """A hidden folder in the one that the files are for. Its command holds its lock for as long as it lives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scratch = path / _NEW
        self._folder = path.parent
        self._lock = FileLock(path / "lock")

    def open(self) -> None:
        """Take the lock, and make the folder to write in."""
        with contextlib.suppress(*_NO_LOCKS):  # then no other command can take it either
            self._lock.acquire()
        self.scratch.mkdir()

    def close_if_abandoned(self) -> None:
        """Clean up for a command that is dead."""
        try:
            self._lock.acquire(timeout=0)
        except (Timeout, *_NO_LOCKS):
            return
        self.close()

    def publish(self, earlier: Sequence[str]) -> None:
        """Make the written files take the place of the `earlier` ones. They are in the folder after `close`."""
        written = files_in(self.scratch)
        for name in written:
            _flush_to_disk(self.scratch / name)
        names = sorted({*earlier, *written}, key=_summary_last, reverse=True)
        if len(names) == 1 and written:
            (self.scratch / names[0]).replace(self._folder / names[0])
            return

        (self.path / _OLD).mkdir()
        has_links = self._can_link()
        self._show(_OLD, has_links)
        if any(other != self.path and os.path.lexists(other / _SHOWN) for other in _stages(self._folder)):
            raise FileExistsError(f"Another command is saving in {self._folder}. Choose another --out.")
        for name in names:
            if name in earlier:
                self._set_aside(name, has_links)
            if has_links:
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                self._link(self._folder / name, self._link_target(name))
        self._show(_NEW, has_links)

    def close(self) -> None:
        """Leave the folder with either all the earlier files or all the new ones, and remove the stage."""
        with _signals_held():
            try:
                if os.path.lexists(self.path / _SHOWN):
                    self._settle()
                    (self.path / _SHOWN).unlink()
                shutil.rmtree(self.path, ignore_errors=True)
            finally:
                self._lock.release()
            shutil.rmtree(self.path, ignore_errors=True)  # Windows and NFS keep a file that is open

    def _can_link(self) -> bool:
        try:
            (self.path / "file").touch()
            os.link(self.path / "file", self.path / "hard link")
            os.symlink("file", self.path / "link")
        except (OSError, NotImplementedError):
            return False
        return os.name == "posix"  # Windows cannot replace a link to a folder

    def _show(self, side: str, has_links: bool) -> None:
        if has_links:
            self._link(self.path / _SHOWN, side)
        else:
            (self.path / "next").write_text(side)
            (self.path / "next").replace(self.path / _SHOWN)

    def _link(self, path: Path, target: str) -> None:
        os.symlink(target, self.path / "next")
        (self.path / "next").replace(path)

    def _link_target(self, name: str) -> str:
        return "../" * name.count("/") + f"{self.path.name}/{_SHOWN}/{name}"

    def _set_aside(self, name: str, has_links: bool) -> None:
        kept = self.path / _OLD / name
        kept.parent.mkdir(parents=True, exist_ok=True)
        if not has_links:
            (self._folder / name).replace(kept)
            return
        try:
            os.link(self._folder / name, kept)
        except PermissionError:  # Linux links no file of another user's
            shutil.copy2(self._folder / name, kept)

    def _settle(self) -> None:
        shown = self.path / _SHOWN
        side = os.readlink(shown) if shown.is_symlink() else shown.read_text()
        old, new = files_in(self.path / _OLD), files_in(self.scratch)
        source, wanted = (self.scratch, set(new)) if side == _NEW else (self.path / _OLD, set(old))
        for name in sorted({*old, *new}, key=_summary_last):
            path = self._folder / name
            is_link = path.is_symlink() and os.readlink(path) == self._link_target(name)
            is_free = not os.path.lexists(path) and is_inside(self._folder, name)
            if not (is_link or is_free):  # it is in place already, or the user has put a file there since
                continue
            if name in wanted:
                path.parent.mkdir(parents=True, exist_ok=True)
                (source / name).replace(path)
            else:
                path.unlink(missing_ok=True)
                _remove_if_empty([self._folder / parent for parent in Path(name).parents[:-1]])


@contextlib.contextmanager
def stage_in(folder: Path) -> Iterator[Stage]:
    """Give a new stage. If nothing is published, the folders that were made for it go too."""
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(_remove_if_empty, new_folders)
        with _signals_held():
            folder.mkdir(parents=True, exist_ok=True)
            stage = Stage(Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder)))
            cleanup.callback(stage.close)
            stage.open()
        yield stage


def recover(folder: Path) -> None:
    """Finish or undo what killed commands left in a folder, and remove their copies of the data."""
    if os.access(folder, os.W_OK):
        for path in _stages(folder):
            Stage(path).close_if_abandoned()


def files_in(folder: Path) -> list[str]:
    """Return the files at any depth of a folder, relative to it. No link is followed."""
    if folder.is_symlink():
        return []
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def is_inside(folder: Path, name: str) -> bool:
    """Say whether a relative path stays in a folder: it has no `..`, and passes through no link."""
    return not Path(name).is_absolute() and Path(os.path.realpath(folder / name)) == folder.resolve() / name


def _stages(folder: Path) -> list[Path]:
    return [path for path in folder.glob(f"{_PREFIX}*") if path.is_dir() and not path.is_symlink()]


def _summary_last(name: str) -> tuple[bool, str]:
    """A run is known by its JSON file. So without links, that leaves first and arrives last."""
    return name.endswith(".json"), name


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _remove_if_empty(folders: Sequence[Path]) -> None:
    with _signals_held():
        for folder in folders:
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C and the like until the block ends."""
    if threading.current_thread() is not threading.main_thread():  # which alone is interrupted
        yield
        return
    received: list[int] = []
    handlers = {number: signal.signal(number, lambda got, _: received.append(got)) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for held in received:
            signal.raise_signal(held)
