"""The files of a run's folder: their names, and how they are written and read."""

import dataclasses
import hashlib
import inspect
import io
import json
import pickle
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from torch_mcde.cli.staging import files_in, recover, stage_in
from torch_mcde.lightning import LatentAnomalyDetector, TableDataModule
from torch_mcde.lightning.detector import CLASS_NAME
from torch_mcde.outliers import Scores
from torch_mcde.report.findings import Summary
from torch_mcde.state import FORMAT_VERSION, check_version
from torch_mcde.state.archive import refuse_damaged
from torch_mcde.tables import Table, write_scores
from torch_mcde.tables.schema import Schema

CHECKPOINT = "model.ckpt"
CONFIG = "config.yaml"
SCORES = "scores.csv"
PICTURE = "report.png"
PAGE = "report.html"
SUMMARY = "run.json"
ONNX = "model.onnx"  # written by `export`, and out of date once the run is replaced
MODEL_FILES = (CHECKPOINT, CONFIG)  # which a run of a saved model lacks
RESULT_FILES = (SCORES, PICTURE, PAGE, SUMMARY)

_RUNS = Path("runs")


def new_folder(name: str) -> Path:
    """Return the first of runs/NAME, runs/NAME-2, ... that holds nothing, once killed runs are cleared away."""
    for earlier in _RUNS.glob("*/"):
        recover(earlier)
    folder = _RUNS / name
    number = 1
    while folder.is_file() or any(folder.glob("*")):
        number += 1
        folder = _RUNS / f"{name}-{number}"
    return folder


class _WholeCheckpointIO(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, where a kill would leave the data."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # torch reports a full disk as a RuntimeError
        torch.save(checkpoint, content)
        with stage_in(Path(path).parent) as stage:
            (stage.scratch / Path(path).name).write_bytes(content.getbuffer())
            stage.publish(earlier=[])


def save_checkpoint(path: Path, trainer: Trainer) -> None:
    """Write or replace a checkpoint, whole or not at all. A plugin of the user's writes it in its own way."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = _WholeCheckpointIO()
    trainer.save_checkpoint(path, weights_only=False)


def save_scores(path: Path, table: Table, result: Scores, reasons: dict[int, str] | None = None) -> None:
    """Write a detector's result for the rows of `table`, and the reasons of the rows at these places."""
    extra: dict[str, Sequence] = {}
    extra["p_value"] = [f"{p:.6g}" for p in result["p_value"].tolist()]  # 0.05, not 0.0500001
    if "reconstruction" in result:
        extra["density"] = result["density"].tolist()
        extra["reconstruction"] = result["reconstruction"].tolist()
    if reasons:
        extra["reason"] = [reasons.get(place, "") for place in range(len(table.rows))]
    write_scores(path, table, result["score"], result["anomaly"], extra)


def save_summary(path: Path, summary: Summary) -> None:
    """Write run.json, last of a new folder's files. It also carries their digests, and the format version."""
    content = {"format_version": FORMAT_VERSION, **dataclasses.asdict(summary)}
    for field in dataclasses.fields(summary):
        if field.default is None and content[field.name] is None:  # a figure that only some runs have is never null
            del content[field.name]
    content["files"] = {name: digest(path.parent / name) for name in files_in(path.parent)}
    path.write_text(json.dumps(content, indent=2) + "\n")


def digest(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load_summary(folder: Path) -> dict[str, Any]:
    """Read the run.json of a run's folder."""
    try:
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_text())
        version = summary["format_version"]
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder} is not a saved run: its {SUMMARY} is missing or damaged.") from error
    check_version(version, f"The run in {folder}")
    return summary


def load_detector(run: Path) -> tuple[LatentAnomalyDetector, Schema | None]:
    """Return the detector of a run folder or a checkpoint, and the schema of the file that it was fitted on."""
    checkpoint = load_checkpoint(run)
    return build_detector(checkpoint, run), saved_schema(checkpoint)


def build_detector(checkpoint: dict[str, Any], run: Path) -> LatentAnomalyDetector:
    """Return the detector of a checkpoint that was read from `run`. It imports nothing that the checkpoint names."""
    options = checkpoint["hyper_parameters"]
    if "encoder" not in options or options.keys() - inspect.signature(LatentAnomalyDetector).parameters.keys():
        raise ValueError(f"{run} cannot be opened. {own_class_advice(run)}")
    detector = LatentAnomalyDetector(**options)
    warn_of_other_class(checkpoint, detector)
    detector.load_state_dict(checkpoint["state_dict"])
    return detector


def saved_schema(checkpoint: dict[str, Any]) -> Schema | None:
    """Return the schema of the file that a checkpoint was fitted on. Only a `TableDataModule` has one."""
    return checkpoint.get(TableDataModule.__name__, {}).get("schema")


def warn_of_other_class(checkpoint: dict[str, Any], detector: LatentAnomalyDetector) -> None:
    """Warn if a subclass, which may score in its own way, was fitted and another class is about to score."""
    fitted, present = checkpoint.get(CLASS_NAME), type(detector).__name__
    if fitted not in (None, present, LatentAnomalyDetector.__name__):
        message = f"The checkpoint is of a {fitted}, but is opened as a {present}. Give the --config of its fit."
        warnings.warn(message, stacklevel=1)


def own_class_advice(run: Path) -> str:
    """Say how to use a run that only its config can build."""
    config = run / CONFIG if run.suffix != ".ckpt" else f"YAML --ckpt_path {run}"
    return (
        "The run has a module of your own, and no code is imported unless you give the config that names it. "
        f"Score other rows with: torch-mcde predict --config {config} --data.test_path FILE. "
        f"Export it with: torch-mcde export --config {config}"
    )


def load_checkpoint(path: Path) -> dict[str, Any]:
    """Read a detector's checkpoint, or that of a run folder. Only tensors and plain values are accepted."""
    recover(path if path.is_dir() else path.parent)
    if path.is_dir():
        load_summary(path)
        path = path / CHECKPOINT
    refuse_damaged(path)
    with path.open("rb") as file:  # outside the try, since a missing file is not a damaged one
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            extra_state = bytes(checkpoint["state_dict"]["_extra_state"].tolist())
            version = json.loads(extra_state)["format_version"]
        except (RuntimeError, OSError, EOFError, LookupError, TypeError, pickle.UnpicklingError) as error:
            if "allocate memory" in str(error) or "not enough memory" in str(error):  # torch has no class for it
                raise MemoryError(f"There is not enough memory to load {path}.") from error
            raise ValueError(f"{path} is damaged, or is not a checkpoint of torch-mcde.") from error
    check_version(version, str(path))
    return checkpoint
