"""The parts of the LightningCLI config that the flags of `detect` stand for. Each kind of input joins them."""

import math
from typing import Any

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.lightning.data import RowsDataModule

_TRAINING_STEPS = 1000
_MAX_EPOCHS = 100

Config = dict[str, Any]  # a config or a part of it, as its YAML would hold it


def epochs_for(rows: int, batch_size: int) -> int:
    """Return how long an autoencoder trains: about 1,000 steps, in whole epochs, and at most 100 of them."""
    epochs = math.ceil(_TRAINING_STEPS * batch_size / max(rows, 1))
    return min(epochs, _MAX_EPOCHS)


def encoder_config(args: DetectArguments, data: Config, *, encoder: str, rows: int, batch_size: int) -> Config:
    """Return the whole config of a run that has this encoder, and so many rows to train it on."""
    trainer: Config = {}
    if encoder != "none":
        epochs = epochs_for(rows, batch_size)
        trainer = {"max_epochs": epochs, "check_val_every_n_epoch": epochs}  # each validation fits the density anew
    model = {"encoder": encoder, "scorer": scorer_config(args)}
    return {"seed_everything": args.seed or 0, "trainer": trainer, "model": model, "data": data}


def scorer_config(args: DetectArguments) -> Config:
    """Return the config of the detector's scorer."""
    are_digits = args.file is None  # whose training rows are all normal
    options: Config = {"novelty": args.novelty or are_digits}
    if args.geometry is not None:
        options["geometry"] = args.geometry
    if args.max_points == "all":
        options["max_points"] = None
    elif args.max_points is not None:
        options["max_points"] = args.max_points
    return {"class_path": "torch_mcde.OutlierScorer", "init_args": options}


def data_config(args: DetectArguments, data: RowsDataModule, **more: Any) -> Config:
    """Return the config of the data module that reads FILE, with `more` arguments of its own."""
    assert args.file is not None
    options = {"path": str(args.file.resolve()), "label": args.label, "options": args.read_options or None}
    return {"class_path": f"torch_mcde.lightning.{type(data).__name__}", "init_args": options | more}
