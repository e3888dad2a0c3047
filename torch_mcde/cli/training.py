"""LightningCLI's ``fit``, ``validate``, ``test`` and ``predict`` for the detector."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torch_mcde.cli import outputs
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide Lightning's tips, show each warning as one line, and turn its exceptions into plain ones."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ["lightning.pytorch", "lightning.fabric"])}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        warnings.filterwarnings("ignore", "LightningCLI's args parameter|Starting from v1.9.0|.*no training batches")
        warnings.showwarning = lambda message, *_, **__: tqdm.write(f"torch-mcde: warning: {message}", sys.stderr)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        except SIGTERMException as error:  # which would exit with status 0
            raise KeyboardInterrupt from error
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)


class StepBar(ProgressBar):
    """One bar for the whole of the training, and none where there is nothing to train."""

    _bar: tqdm | None = None
    _enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is None and self._enabled and not trainer.should_stop:
            interval = 0.1 if sys.stderr.isatty() else 10
            total = trainer.estimated_stepping_batches
            self._bar = tqdm(desc="training", total=total, unit="step", mininterval=interval)
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)


class DetectorCLI(LightningCLI):
    """``fit`` saves model.ckpt beside its logs, and the other commands take the newest by default."""

    def __init__(self, args: list[str] | dict[str, Any], *, run: bool = True) -> None:
        super().__init__(
            LatentAnomalyDetector,
            LightningDataModule,
            subclass_mode_data=True,
            args=args,
            run=run,
            seed_everything_default=0,
            trainer_defaults={
                "accelerator": "cuda" if torch.cuda.is_available() else "cpu",  # Apple's GPUs have no float64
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
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument("--out", type=str, default="scores.csv", help="The file for the scores.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")
        return parser

    def _parse_ckpt_path(self) -> None:
        """Find the checkpoint and take the model's options from it, but for an alarm rate that was given."""
        if (command := self.config.get("subcommand")) is None:
            return
        config = self.config[command]
        if config.ckpt_path is None and command != "fit":
            root = Path(config.trainer.default_root_dir or ".")
            if not (found := [*root.glob("model.ckpt"), *root.glob("lightning_logs/*/model.ckpt")]):
                raise FileNotFoundError(f"There is no checkpoint in {root}. Run fit first, or give --ckpt_path.")
            config.ckpt_path = str(max(found, key=lambda path: path.stat().st_mtime))
            print(f"Using {config.ckpt_path}", file=sys.stderr)
        if config.ckpt_path is not None:
            options = outputs.load_checkpoint(Path(config.ckpt_path))["hyper_parameters"]
            if config.model.alarm_rate is not None:
                del options["alarm_rate"]
            self.config = self.parser.parse_object({command: {"model": options}}, self.config)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self.subcommand in (None, "predict"):  # these write only what --out names
            self.save_config_callback, kwargs["logger"] = None, False
        if self.subcommand is None:  # detect
            kwargs |= {
                "devices": 1,
                "strategy": "auto",
                "limit_val_batches": 0,
                "enable_checkpointing": False,
            }
            kwargs |= {"callbacks": [StepBar()], "enable_progress_bar": True}
        return super().instantiate_trainer(**kwargs)

    def after_fit(self) -> None:
        path = Path(self.trainer.log_dir or ".", "model.ckpt")
        self.trainer.save_checkpoint(path)
        self.trainer.print(f"Saved {path}")

    def predict(self, **kwargs: Any) -> None:
        if not isinstance(self.datamodule, RowsDataModule):
            raise ValueError("predict needs one of torch_mcde's data modules. With your own, call Trainer.predict.")
        path, overwrite = Path(self.config.predict.out), self.config.predict.overwrite
        kwargs["return_predictions"] = True
        result: Any = self.trainer.predict(**kwargs)
        if self.trainer.is_global_zero:
            with outputs.staged(path.parent, [path.name], overwrite=overwrite) as scratch:
                outputs.save_scores(scratch / path.name, self.datamodule.test_table, result[0])
            print(f"Saved {path}")
