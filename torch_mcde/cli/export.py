"""`torch-mcde export`: a saved run as an ONNX file, which scores rows without Python."""

import argparse
import importlib.util
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcde.cli import own_files, run_folder
from torch_mcde.cli.console import print_any_text
from torch_mcde.cli.destination import inputs_of, one_file
from torch_mcde.cli.lightning_cli import DetectorCLI
from torch_mcde.cli.staging import files_in, recover
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.outliers.columns import FittedTable
from torch_mcde.state import FORMAT_VERSION

_INPUT = "rows"
_OUTPUTS = ("score", "p_value", "anomaly")
_EXAMPLE_ROWS = 2  # with fewer, the exporter would take their number to be fixed
_MOST_ROWS = 2**31  # PyTorch 2.7 cannot slice a dimension that has no bound


class _AllOutputs(nn.Module):
    """A detector whose forward pass gives all of `_OUTPUTS`."""

    def __init__(self, detector: LatentAnomalyDetector) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores = self.detector.score(rows)
        return scores["score"], scores["p_value"], scores["anomaly"]


def export(args: argparse.Namespace) -> None:
    """Write the run's encoder, density and threshold as an ONNX file, whole or not at all."""
    if not all(importlib.util.find_spec(name) for name in ("onnx", "onnxscript")):
        raise ImportError("ONNX needs onnx and onnxscript: install torch-mcde with its [onnx] extra.")
    run, detector, schema, inputs = _load(args.run, args.config)
    if not detector.can_export:
        raise ValueError(f"{run} scores {detector.pipeline_name}, and such a run cannot be exported. Use detect --run.")
    if not detector.row_shape:
        raise ValueError(f"{run} has an encoder with several inputs. Export it from Python, with an example of them.")
    if args.alarm_rate is not None:
        detector.alarm_rate = args.alarm_rate
    folder = run if run.is_dir() else run.parent
    out = args.out or folder / run_folder.ONNX
    inputs += [run, *(folder / name for name in (*run_folder.MODEL_FILES, *run_folder.RESULT_FILES))]
    files = [path for path in inputs if path != folder]  # the run's folder is the place for its exports
    destination = one_file(
        out, own_files.of_export, is_named=args.out is not None, overwrite=args.overwrite, inputs=files
    )

    with destination.staged([out.name]) as scratch:
        example = _example_rows(detector, schema)
        program = _to_onnx(detector, example)
        program.model.metadata_props.update(_metadata(detector, schema))
        program.save(scratch / out.name, external_data=False)  # above 1.5 GiB, torch writes a second file anyway
        companions = [name for name in files_in(scratch) if name != out.name]

    shape = ", ".join(["N", *map(str, example.shape[1:])])
    dtype = str(example.dtype).removeprefix("torch.")
    print_any_text(f"Saved {out}. It takes {_INPUT}, {dtype} of shape ({shape}), and gives {', '.join(_OUTPUTS)}.")
    for name in companions:
        print_any_text(f"It is too large for one file. Keep {name} beside it, under that name.")


def _load(run: Path | None, config: list[str]) -> tuple[Path, LatentAnomalyDetector, Any, list[Path]]:
    """Return the run, its detector, its schema, and the paths of the config, which alone can name a user's classes."""
    if run is not None:
        recover(run)
    if run is not None and (run / run_folder.CHECKPOINT).exists() and not (run / run_folder.SUMMARY).exists():
        run /= run_folder.CHECKPOINT  # the folder of `fit`
    if run is not None and not config:
        return run, *run_folder.load_detector(run), []
    cli = DetectorCLI(config, run=False, checkpoint=run or "newest")
    assert cli.checkpoint_path is not None
    checkpoint = run_folder.load_checkpoint(cli.checkpoint_path)
    cli.model.load_state_dict(checkpoint["state_dict"])
    return cli.checkpoint_path, cli.model, run_folder.saved_schema(checkpoint), inputs_of(cli.config)


def _example_rows(detector: LatentAnomalyDetector, schema: Any) -> Tensor:
    is_precise = schema is not None and schema.get("dtype") == "float64"
    return torch.ones(_EXAMPLE_ROWS, *detector.row_shape, dtype=torch.float64 if is_precise else detector.row_dtype)


def _to_onnx(detector: LatentAnomalyDetector, example: Tensor) -> Any:
    for library in ("torch.onnx", "onnxscript"):  # they list what they do not find, and what they do not simplify
        logging.getLogger(library).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        for category in (FutureWarning, DeprecationWarning, RuntimeWarning):  # of the exporter's own code
            warnings.simplefilter("ignore", category)
        return torch.onnx.export(
            _AllOutputs(detector).eval(),
            (example,),
            input_names=[_INPUT],
            output_names=list(_OUTPUTS),
            dynamic_shapes=({0: torch.export.Dim("N", max=_MOST_ROWS)},),
            dynamo=True,
            verbose=False,
        )


def _metadata(detector: LatentAnomalyDetector, schema: Any) -> dict[str, str]:
    """Return what a caller must know to fill the rows, and to read the results."""
    metadata: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "alarm_rate": detector.alarm_rate,
        "threshold": detector.threshold,
    }
    if schema is not None and "features" in schema:
        metadata |= {"columns": FittedTable(None, schema).names, "schema": schema}
    return {name: json.dumps(value) for name, value in metadata.items()}
