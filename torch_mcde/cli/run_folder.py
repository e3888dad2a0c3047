"""The files of a run's folder: their names, and how they are written and read."""

import dataclasses
import json
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_mcde.lightning import LatentAnomalyDetector, TableDataModule
from torch_mcde.lightning.scoring import Scores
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
MAPS = "maps.npz"
OVERLAYS = "overlays/"
MAP_FILES = (MAPS, OVERLAYS)  # only a run with a backbone for images has them
EVENTS = "events.csv"  # only a run on readings over time has it
OPTIONAL_FILES = (*MAP_FILES, EVENTS)

_KEYS_THAT_NEED_LABELS = ("auroc", "average_precision", "false_alarms", "anomalies_caught")  # left out, never null
_KEYS_THAT_NEED_A_BACKBONE = ("backbone", "resolution", "pixel_auroc")  # likewise
_KEYS_THAT_NEED_TIME = ("time_column", "series", "window", "events")  # likewise


def new_folder(name: str) -> Path:
    """Return runs/NAME, or else the first of runs/NAME-2, runs/NAME-3, ... that does not exist."""
    folder = Path("runs", name)
    number = 1
    while folder.exists():
        number += 1
        folder = Path("runs", f"{name}-{number}")
    return folder


def files_to_replace(folder: Path) -> tuple[str, ...]:
    """Return the names that a new run claims in a folder. An earlier run's maps and events must not outlive it."""
    try:
        summary = json.loads((folder / SUMMARY).read_text())
        has_maps = summary["row_shape"] == []
    except (OSError, ValueError, KeyError, TypeError):
        return FILES
    if has_maps:
        return (*FILES, *MAP_FILES)
    return (*FILES, EVENTS) if "events" in summary else FILES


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
    for key in (*_KEYS_THAT_NEED_LABELS, *_KEYS_THAT_NEED_A_BACKBONE, *_KEYS_THAT_NEED_TIME):
        if content[key] is None:
            del content[key]
    path.write_text(json.dumps(content, indent=2) + "\n")


def load_detector(run: Path) -> tuple[LatentAnomalyDetector, Schema | None]:
    """Return the detector of a run folder or a checkpoint, and the schema of the file that it was fitted on."""
    checkpoint = load_checkpoint(run)
    return build_detector(checkpoint, run), saved_schema(checkpoint)


def build_detector(checkpoint: dict[str, Any], run: Path) -> LatentAnomalyDetector:
    """Return the detector of a checkpoint that was read from `run`."""
    if "encoder" not in checkpoint["hyper_parameters"]:
        raise ValueError(f"{run} cannot be opened. {own_encoder_advice(run)}")
    detector = LatentAnomalyDetector(**checkpoint["hyper_parameters"])
    detector.load_state_dict(checkpoint["state_dict"])
    return detector


def saved_schema(checkpoint: dict[str, Any]) -> Schema | None:
    """Return the schema of the file that a checkpoint was fitted on. Only a `TableDataModule` has one."""
    return checkpoint.get(TableDataModule.__name__, {}).get("schema")


def own_encoder_advice(run: Path) -> str:
    """Say how to use a run whose encoder only its config can build."""
    config = run / CONFIG if run.suffix != ".ckpt" else f"YAML --ckpt_path {run}"
    return (
        "The run's encoder is a module of your own, which --run and export cannot build, since they run no code from "
        f"a saved run. Score other rows with: torch-mcde predict --config {config} --data.test_path FILE"
    )


def load_checkpoint(path: Path) -> dict[str, Any]:
    """Read a detector's checkpoint, or that of a run folder. Only tensors and plain values are accepted."""
    if path.is_dir():
        _check_folder_version(path)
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


def _check_folder_version(folder: Path) -> None:
    try:
        version = json.loads((folder / SUMMARY).read_text())["format_version"]
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder} is not a saved run: its {SUMMARY} is missing or damaged.") from error
    check_version(version, f"The run in {folder}")
