"""What the command stores: written whole or not at all, never over earlier results unasked."""

import contextlib
import itertools
import json
import pickle
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from torch_mcde.lightning.batches import Columns
from torch_mcde.state import FORMAT_VERSION, check_version
from torch_mcde.tables import Table, write_scores

RUN_FILES = ("model.ckpt", "config.yaml", "scores.csv", "report.png", "run.json")


def new_folder(name: str) -> Path:
    """Return runs/NAME, or else the first of runs/NAME-2, runs/NAME-3, ... that does not exist."""
    folders = (Path("runs", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str], *, overwrite: bool) -> Iterator[Path]:
    """Give a scratch folder, whose files replace these ``names`` in ``folder`` only if the block succeeds."""

    def refuse_earlier() -> None:
        for path in (folder / name for name in names):
            if path.is_dir() or (path.exists() and not overwrite):
                raise FileExistsError(f"{path} exists. Choose another --out, or replace it with --overwrite.")

    refuse_earlier()
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file, not a folder. Choose another --out.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield scratch
        refuse_earlier()  # another run may have finished meanwhile
        for name in names:
            (folder / name).unlink(missing_ok=True)  # all of them first, so that two runs never mix
        for name in names:
            if (scratch / name).exists():
                (scratch / name).replace(folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with contextlib.suppress(OSError):
                path.rmdir()  # only an empty folder goes


def save_scores(path: Path, table: Table, result: Columns, reasons: dict[int, str] | None = None) -> None:
    """Write a detector's result for the rows of ``table``."""
    extra: dict[str, Sequence] = {"p_value": [f"{p:.6g}" for p in result["p_value"].tolist()]}  # 0.05, not 0.0500001
    if "reconstruction" in result:
        extra |= {name: result[name].tolist() for name in ("density", "reconstruction")}
    if reasons:
        extra["reason"] = [reasons.get(index, "") for index in range(len(table.rows))]
    write_scores(path, table, result["score"], result["anomaly"], extra)


def save_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write run.json, which also carries the folder's format version."""
    (folder / "run.json").write_text(json.dumps({"format_version": FORMAT_VERSION} | summary, indent=2) + "\n")


def load_checkpoint(path: Path) -> dict[str, Any]:
    """Read a detector's checkpoint, or that of a run folder. Only tensors and plain values are accepted."""
    if path.is_dir():
        try:
            version = json.loads((path / "run.json").read_text())["format_version"]
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a saved run: its run.json is missing or damaged.") from error
        check_version(version, f"The run in {path}")
        path = path / "model.ckpt"
    with path.open("rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            version = json.loads(bytes(checkpoint["state_dict"]["_extra_state"].tolist()))["format_version"]
        except (RuntimeError, OSError, EOFError, LookupError, TypeError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged, or is not a checkpoint of torch-mcde.") from error
    check_version(version, str(path))
    return checkpoint
