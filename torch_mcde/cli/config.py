"""The data module and the LightningCLI config that the flags of `detect` stand for."""

import math
import warnings
from pathlib import Path
from typing import Any

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.encoders.pretrained import IMAGE_MODEL, TEXT_MODEL, full_name
from torch_mcde.lightning.data import (
    DigitsDataModule,
    ImageFolderDataModule,
    RowsDataModule,
    SeriesDataModule,
    TableDataModule,
    TextDataModule,
)
from torch_mcde.tables import ReadOptions
from torch_mcde.tables.photographs import holds_photographs
from torch_mcde.tables.texts import is_named_like_a_table, looks_like_text, refuse_table_as_lines

_TRAINING_STEPS = 1000
_MAX_EPOCHS = 100
_ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth")

Config = dict[str, Any]  # a config or a part of it, as its YAML would hold it


def epochs_for(rows: int, batch_size: int) -> int:
    """Return how long an autoencoder trains: about 1,000 steps, in whole epochs, and at most 100 of them."""
    epochs = math.ceil(_TRAINING_STEPS * batch_size / max(rows, 1))
    return min(epochs, _MAX_EPOCHS)


def data_from_flags(args: DetectArguments) -> RowsDataModule:
    """Return the data module of FILE or, without one, of the digits."""
    if args.file is None:
        return DigitsDataModule()
    options = ReadOptions(**args.read_options)
    if args.time is not None:
        return SeriesDataModule(args.file, label=args.label, options=options, **_series_options(args, args.time))
    if args.backbone is None or args.file.suffix.lower() in _ARRAY_SUFFIXES:
        return _table_data(args, args.file, options)
    if holds_photographs(args.file) and args.text_column is None:
        return ImageFolderDataModule(args.file, label=args.label, options=options)

    if not args.file.exists():
        raise FileNotFoundError(f"There is no file or folder {args.file}.")
    refuse_table_as_lines(args.file, args.text_column)
    if args.resolution is not None:
        raise ValueError(f"--resolution is for images, but {args.file} is read as text.")
    model = full_name(args.backbone or TEXT_MODEL)
    return TextDataModule(args.file, model=model, column=args.text_column, label=args.label, options=options)


def _series_options(args: DetectArguments, time: list[str]) -> Config:
    columns = time[0] if len(time) == 1 else time
    return {"time": columns, "series": args.series, "window": args.window, "date_order": args.date_order}


def _table_data(args: DetectArguments, file: Path, options: ReadOptions) -> TableDataModule:
    """Read the file at once, and say so if it needs a backbone, or cannot have one."""
    data = TableDataModule(file, label=args.label, options=options)
    try:
        rows = data.train_table.values
    except ValueError as error:
        if args.read_options.keys() - {"encoding"} or not looks_like_text(file):
            raise
        flags = "--backbone --text-column NAME" if is_named_like_a_table(file) else "--backbone"
        raise ValueError(
            f"{file} looks like lines of text, not a table. To find its odd lines, add {flags}. If it is a table, "
            "give --separator."
        ) from error
    if ".log" in file.suffixes and not args.read_options:
        warnings.warn(f"{file} is read as a table. To find its odd lines as text, add --backbone.", stacklevel=1)
    if args.backbone is not None and (rows.ndim != 4 or args.text_column is not None):
        raise ValueError(f"--backbone takes images or text, but {file} holds rows of numbers. Leave it out.")
    return data


def config_from_flags(args: DetectArguments, data: RowsDataModule) -> Config:
    """Return the config that repeats this run. The rows of `data` settle what the flags leave open."""
    if isinstance(data, TextDataModule):
        return _text_config(args, data)
    if args.backbone is not None:
        return _backbone_config(args, data)
    rows = data.training_windows if isinstance(data, SeriesDataModule) else data.train_table.values
    are_images = rows.ndim == 4
    encoder = args.encoder or ("conv" if are_images else "none")
    trainer: Config = {}
    if encoder != "none":
        epochs = epochs_for(len(rows), data.batch_size)
        trainer = {"max_epochs": epochs, "check_val_every_n_epoch": epochs}  # each validation fits the density anew
    return {
        "seed_everything": args.seed or 0,
        "trainer": trainer,
        "model": {"encoder": encoder, "scorer": _scorer_config(args)},
        "data": _data_config(args, data),
    }


def _text_config(args: DetectArguments, data: TextDataModule) -> Config:
    scorer = _scorer_config(args)
    scorer["init_args"].setdefault("geometry", "cosine")  # sentence models are trained for it
    data_config = _data_config(args, data)
    data_config["init_args"] |= {"model": data.model, "column": data.column}
    return {"seed_everything": 0, "model": {"encoder": "none", "scorer": scorer}, "data": data_config}


def _backbone_config(args: DetectArguments, data: RowsDataModule) -> Config:
    if args.geometry is not None:
        raise ValueError("--geometry cannot be combined with a backbone for images, whose patches all have length 1.")
    scorer = _scorer_config(args)
    model = {
        "encoder": "none",
        "backbone": full_name(args.backbone or IMAGE_MODEL),
        "resolution": args.resolution,
        "max_patches": scorer["init_args"].pop("max_points", "auto"),
        "scorer": scorer,
    }
    return {"seed_everything": 0, "model": model, "data": _data_config(args, data)}


def _scorer_config(args: DetectArguments) -> Config:
    are_digits = args.file is None  # whose training rows are all normal
    options: Config = {"novelty": args.novelty or are_digits}
    if args.geometry is not None:
        options["geometry"] = args.geometry
    if args.max_points == "all":
        options["max_points"] = None
    elif args.max_points is not None:
        options["max_points"] = args.max_points
    return {"class_path": "torch_mcde.OutlierScorer", "init_args": options}


def _data_config(args: DetectArguments, data: RowsDataModule) -> Config:
    if args.file is None:
        return {"class_path": "torch_mcde.lightning.DigitsDataModule", "init_args": {"anomaly": 0}}
    options = {"path": str(args.file.resolve()), "label": args.label, "options": args.read_options or None}
    if args.time is not None:
        options |= _series_options(args, args.time)
    return {"class_path": f"torch_mcde.lightning.{type(data).__name__}", "init_args": options}
