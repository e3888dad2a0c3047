"""The files of a run's folder: their names, and how they are written and read."""

import dataclasses
import inspect
import json
import pickle
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_mcde.lightning import LatentAnomalyDetector, TableDataModule
from torch_mcde.lightning.detector import CLASS_NAME
from torch_mcde.outliers import Scores
from torch_mcde.report.findings import Summary
from torch_mcde.state import FORMAT_VERSION, check_version
from torch_mcde.tables import Table, write_scores
from torch_mcde.tables.schema import Schema

CHECKPOINT = "model.ckpt"
CONFIG = "config.yaml"
SCORES = "scores.csv"
PICTURE = "report.png"
PAGE = "report.html"
SUMMARY = "run.json"
ONNX = "model.onnx"  # written by `export`, and out of date once the run is replaced
FILES = (CHECKPOINT, CONFIG, SCORES, PICTURE, PAGE, SUMMARY, ONNX)


def new_folder(name: str) -> Path:
    """Return runs/NAME, or else the first of runs/NAME-2, runs/NAME-3, ... that does not exist."""
    folder = Path("runs", name)
    number = 1
    while folder.exists():
        number += 1
        folder = Path("runs", f"{name}-{number}")
    return folder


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
    """Write run.json, which also carries the folder's format version."""
    content = {"format_version": FORMAT_VERSION, **dataclasses.asdict(summary)}
    for field in dataclasses.fields(summary):
        if field.default is None and content[field.name] is None:  # a figure that only some runs have is never null
            del content[field.name]
    path.write_text(json.dumps(content, indent=2) + "\n")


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
    if path.is_dir():
        load_summary(path)
        path = path / CHECKPOINT
    with path.open("rb") as file:  # outside the try, since a missing file is not a damaged one
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            extra_state = bytes(checkpoint["state_dict"]["_extra_state"].tolist())
            version = json.loads(extra_state)["format_version"]
        except (RuntimeError, OSError, EOFError, LookupError, TypeError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged, or is not a checkpoint of torch-mcde.") from error
    check_version(version, str(path))
    return checkpoint
