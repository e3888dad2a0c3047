"""Files that are written whole or not at all, and never over earlier results unasked."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str], *, overwrite: bool, optional: Sequence[str] = ()) -> Iterator[Path]:
    """Give a scratch folder, whose files replace these `names` in `folder` only if the block succeeds.

    A name that ends in a slash is a folder, which is replaced whole. The `optional` names count only if the block
    writes them, and never replace anything.
    """
    _refuse_earlier_files(folder, names, overwrite)
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file, not a folder. Choose another --out.")
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield scratch
        added = [name for name in optional if name not in names and (scratch / name).exists()]
        refuse_foreign_files(folder, added)
        names = [*names, *added]
        _refuse_earlier_files(folder, names, overwrite)  # another run may have finished meanwhile
        _move_files(scratch, folder, names)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for path in new_folders:
            with contextlib.suppress(OSError):
                path.rmdir()  # only an empty folder goes


def refuse_foreign_files(folder: Path, names: Sequence[str]) -> None:
    """Refuse to go on if any of these exists, which no earlier run has written."""
    for name in names:
        if (folder / name).exists():
            raise FileExistsError(f"{folder / name} exists, and is no part of a run. Choose another --out.")


def _refuse_earlier_files(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    for name in names:
        path = folder / name
        is_in_the_way = path.is_dir() and not name.endswith("/")
        if is_in_the_way or (path.exists() and not overwrite):
            raise FileExistsError(f"{path} exists. Choose another --out, or replace it with --overwrite.")


def _move_files(scratch: Path, folder: Path, names: Sequence[str]) -> None:
    for name in names:  # all of them first, so that two runs never mix
        path = folder / name
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    for name in names:
        if (scratch / name).exists():
            (scratch / name).replace(folder / name)
