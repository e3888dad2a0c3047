"""LightningCLI's `fit`, `validate`, `test` and `predict` for the detector."""

import sys
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torch_mcde.cli.console import StepBar
from torch_mcde.cli.fit_folder import SaveConfigOnce, newest_checkpoint
from torch_mcde.cli.run_folder import CHECKPOINT, SCORES, load_checkpoint, save_scores
from torch_mcde.cli.staging import staged
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule


def default_device() -> str:
    """Return a CUDA GPU or else the CPU, and never one of Apple's GPUs, which have no float64."""
    return "cuda" if torch.cuda.is_available() else "cpu"


class DetectorCLI(LightningCLI):
    """`fit` saves model.ckpt beside its logs, and the other commands take the newest by default.

    Args:
        args: The command line, or a config.
        run: False takes no subcommand, and only builds the model, the data and the Trainer, for `detect`.
    """

    def __init__(self, args: list[str] | dict[str, Any], *, run: bool = True) -> None:
        super().__init__(
            LatentAnomalyDetector,
            LightningDataModule,
            subclass_mode_data=True,
            save_config_callback=SaveConfigOnce,
            args=args,
            run=run,
            seed_everything_default=0,
            trainer_defaults={
                "accelerator": default_device(),
                "devices": 1,
                "max_epochs": 50,
                "default_root_dir": "runs",
                "enable_checkpointing": False,
                "enable_model_summary": False,
            },
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,  # it would store classes to import in the checkpoint
        )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return super().init_parser(prog="torch-mcde", usage="%(prog)s", **kwargs)  # no page of options in errors

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        """Add the flags of `predict`. LightningCLI's public hook is not told the subcommand."""
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument("--out", type=str, default=SCORES, help="The file for the scores.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")
        return parser

    def _parse_ckpt_path(self) -> None:
        """Find the checkpoint and take the model's options from it, but for a given alarm rate or backbone."""
        command = self.config.get("subcommand")
        if command is None:
            return
        config = self.config[command]
        if config.ckpt_path is None:
            if command == "fit":
                return
            config.ckpt_path = str(newest_checkpoint(config.trainer))
            print(f"Using {config.ckpt_path}", file=sys.stderr)

        options = load_checkpoint(Path(config.ckpt_path))["hyper_parameters"]
        if config.model.alarm_rate is not None:
            del options["alarm_rate"]
        if config.model.backbone is not None:  # it may have moved, and the detector checks its weights
            options.pop("backbone", None)
        self.config = self.parser.parse_object({command: {"model": options}}, self.config)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        is_detect = self.subcommand is None
        if self._has_checkpoint_callback():
            kwargs["enable_checkpointing"] = True  # it is off only so that Lightning adds no callback of its own
        if is_detect or self.subcommand == "predict":  # these write only what --out names
            self.save_config_callback = None
            kwargs["logger"] = False
        if is_detect:
            kwargs |= {
                "devices": 1,
                "strategy": "auto",
                "limit_val_batches": 0,
                "enable_checkpointing": False,
                "callbacks": [StepBar()],
                "enable_progress_bar": True,
            }
        return super().instantiate_trainer(**kwargs)

    def _has_checkpoint_callback(self) -> bool:
        callbacks = self._get(self.config_init, "trainer").get("callbacks")
        if not isinstance(callbacks, list):
            callbacks = [callbacks]
        return any(isinstance(callback, Checkpoint) for callback in callbacks)

    def after_fit(self) -> None:
        if self.config.fit.trainer.fast_dev_run:  # the other commands must not take a trial for the newest fit
            return
        path = Path(self.trainer.log_dir or self.trainer.default_root_dir, CHECKPOINT)
        self.trainer.save_checkpoint(path)
        self.trainer.print(f"Saved {path}")

    def predict(self, **kwargs: Any) -> None:
        """Run `Trainer.predict`, and write its scores to the file that `--out` names."""
        if not isinstance(self.datamodule, RowsDataModule):
            raise ValueError("predict needs one of torch_mcde's data modules. With your own, call Trainer.predict.")
        kwargs["return_predictions"] = True
        if not self.trainer.is_global_zero:
            self.trainer.predict(**kwargs)
            return
        path = Path(self.config.predict.out)
        with staged(path.parent, [path.name], overwrite=self.config.predict.overwrite) as scratch:
            batches: Any = self.trainer.predict(**kwargs)
            result = batches[0]  # the detector joins them into one
            save_scores(scratch / path.name, self.datamodule.test_table, result)
        print(f"Saved {path}")
