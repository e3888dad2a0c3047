"""The data module and the LightningCLI config that the flags of `detect` stand for."""

import math
from typing import Any

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.lightning.data import DigitsDataModule, RowsDataModule, TableDataModule
from torch_mcde.tables import ReadOptions

_TRAINING_STEPS = 1000
_MAX_EPOCHS = 100

Config = dict[str, Any]  # a config or a part of it, as its YAML would hold it


def epochs_for(rows: int, batch_size: int) -> int:
    """Return how long an autoencoder trains: about 1,000 steps, in whole epochs, and at most 100 of them."""
    epochs = math.ceil(_TRAINING_STEPS * batch_size / max(rows, 1))
    return min(epochs, _MAX_EPOCHS)


def data_from_flags(args: DetectArguments) -> RowsDataModule:
    """Return the data module of FILE or, without one, of the digits."""
    if args.file is None:
        return DigitsDataModule()
    return TableDataModule(args.file, label=args.label, options=ReadOptions(**args.read_options))


def config_from_flags(args: DetectArguments, data: RowsDataModule) -> Config:
    """Return the config that repeats this run. The rows of `data` settle what the flags leave open."""
    rows = data.train_table.values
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
        "data": _data_config(args),
    }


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


def _data_config(args: DetectArguments) -> Config:
    if args.file is None:
        return {"class_path": "torch_mcde.lightning.DigitsDataModule", "init_args": {"anomaly": 0}}
    options = {"path": str(args.file.resolve()), "label": args.label, "options": args.read_options or None}
    return {"class_path": "torch_mcde.lightning.TableDataModule", "init_args": options}
