"""What a command may replace: only what an earlier one wrote, only when asked, and never an input."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jsonargparse import Namespace

from torch_mcde.cli.staging import files_in, is_inside, recover, stage_in


@dataclass
class Destination:
    """The folder that a command saves in.

    Attributes:
        folder: It need not exist.
        earlier_files: Returns the files in it that the new ones replace, relative to it.
        overwrite: Whether the user has asked for that.
        inputs: The files and folders that the command reads.
    """

    folder: Path
    earlier_files: Callable[[], Sequence[str]]
    overwrite: bool
    inputs: list[Path] = field(default_factory=list)

    @contextlib.contextmanager
    def staged(self, names: Sequence[str]) -> Iterator[Path]:
        """Give a scratch folder. If the block succeeds, all its files replace all the earlier ones.

        The `names` that it is known to write are checked before the work, and all others after it.
        """
        if self.folder.is_file():
            raise NotADirectoryError(f"{self.folder} is a file, not a folder. Choose another --out.")
        recover(self.folder)
        self.check(names)
        with stage_in(self.folder) as stage:
            yield stage.scratch
            recover(self.folder)  # another command may have saved or died meanwhile
            stage.publish(self.check(files_in(stage.scratch)))

    def check(self, names: Sequence[str]) -> Sequence[str]:
        """Refuse to write these names unless nothing is lost, and return the earlier files.

        A name that ends in a slash is a folder.
        """
        earlier = self.earlier_files()
        for name in (*names, *earlier):
            self._refuse_input(name)
        own = {*earlier, *(name.partition("/")[0] + "/" for name in earlier if "/" in name)}
        for name in names:
            if name not in own and self._is_taken(name):
                raise FileExistsError(
                    f"{self.folder / name} exists, and is no part of a run, or was changed since. Not even "
                    "--overwrite replaces it. Move it, or choose another --out."
                )
        if earlier and not self.overwrite:
            raise FileExistsError(
                f"{self.folder / earlier[0]} exists. Choose another --out, or replace it with --overwrite."
            )
        return earlier

    def _is_taken(self, name: str) -> bool:
        path = self.folder / name
        if not is_inside(self.folder, name):
            return True
        if name.endswith("/") and path.is_dir():
            return bool(files_in(path))
        return path.exists() or any(parent.is_file() for parent in path.parents)

    def _refuse_input(self, name: str) -> None:
        path = self.folder / name
        if not path.exists():
            return
        for source in filter(Path.exists, self.inputs):
            if path.is_file() and path.samefile(source):
                raise ValueError(f"{path} is an input, which not even --overwrite replaces. Choose another --out.")
            is_in_subfolder = _holds(self.folder, source)  # the reader of the folder itself skips a run's pictures
            if is_in_subfolder and (_holds(source, path) or source.resolve().is_relative_to(path.resolve())):
                raise ValueError(f"The run would replace {path}, which holds its input. Choose another --out.")


def one_file(
    path: Path, own_files: Callable[[Path], list[str]], *, is_named: bool, overwrite: bool, inputs: list[Path]
) -> Destination:
    """Return the destination of a command that writes one file.

    Args:
        path: That file.
        own_files: Returns the names of an existing file and its companions if the command wrote it, and else none.
        is_named: Whether the user chose the path. Then any file there may go, unless it is in a folder of inputs.
        overwrite: Whether the user has asked to replace it.
        inputs: The files and folders that the command reads.
    """

    def earlier_files() -> list[str]:
        if not path.is_file():
            return []
        is_given_up = is_named and not any(_holds(source, path) for source in inputs)
        return own_files(path) or ([path.name] if is_given_up else [])

    return Destination(path.parent, earlier_files, overwrite, inputs)


def inputs_of(config: Namespace) -> list[Path]:
    """Return the files of a LightningCLI config, and all files and folders that its data and its model name."""
    return list(_paths([config.get(part) for part in ("config", "data", "model")]))


def _paths(values: Iterable[object]) -> Iterator[Path]:
    for value in values:
        if isinstance(value, Namespace):
            yield from _paths(vars(value).values())
        elif isinstance(value, dict):
            yield from _paths(value.values())
        elif isinstance(value, list | tuple):
            yield from _paths(value)
        elif isinstance(value, str | os.PathLike) and os.path.exists(value):
            yield Path(value)


def _holds(folder: Path, path: Path) -> bool:
    return folder.resolve() in path.resolve().parents
