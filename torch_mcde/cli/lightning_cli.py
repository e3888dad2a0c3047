"""LightningCLI's `fit`, `validate`, `test` and `predict` for the detector."""

import inspect
import sys
import warnings
from pathlib import Path
from typing import Any, Literal

import torch
from jsonargparse import Namespace
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torch_mcde.cli import own_classes, own_files
from torch_mcde.cli.console import StepBar
from torch_mcde.cli.destination import inputs_of, one_file
from torch_mcde.cli.fit_folder import SaveConfigOnce, checkpoint_of, newest_checkpoint
from torch_mcde.cli.predictions import PlainLoaders, save_predictions
from torch_mcde.cli.run_folder import CONFIG, SCORES, SUMMARY, load_checkpoint, save_checkpoint, warn_of_other_class
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule


def default_device() -> str:
    """Return a CUDA GPU or else the CPU, and never one of Apple's GPUs, which have no float64."""
    return "cuda" if torch.cuda.is_available() else "cpu"


class DetectorCLI(LightningCLI):
    """`fit` saves model.ckpt beside its logs, and the other commands take the newest by default.

    Args:
        args: The command line, or a config.
        run: False takes no subcommand, and only builds the model, the data and the Trainer, for `detect` and `export`.
        checkpoint: Without a subcommand, the checkpoint or run whose options the model takes.

    Attributes:
        checkpoint_path: The one whose options it took, if any.
    """

    def __init__(
        self, args: list[str] | dict[str, Any], *, run: bool = True, checkpoint: Path | Literal["newest"] | None = None
    ) -> None:
        own_classes.import_from_working_directory()
        self._args = args
        self._asked_checkpoint = checkpoint
        self._checkpoint: dict[str, Any] = {}
        self.checkpoint_path: Path | None = None
        super().__init__(
            LatentAnomalyDetector,
            LightningDataModule if checkpoint is None else None,  # which makes the data optional
            subclass_mode_model=isinstance(args, list) and own_classes.names_model_class(args),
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
            auto_configure_optimizers=False,  # it would make the optimiser before the autoencoder
            load_from_checkpoint_support=False,  # it would store classes to import in the checkpoint
        )

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return super().init_parser(prog="torch-mcde", usage="%(prog)s", **kwargs)  # no page of options in errors

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args()
        parser.add_lr_scheduler_args()
        if self._asked_checkpoint is not None:  # the config that `fit` saves also has the arguments of `Trainer.fit`
            parser.add_method_arguments(Trainer, "fit", skip=self.subcommands()["fit"])

    def _prepare_subcommand_parser(self, klass: type, subcommand: str, **kwargs: Any) -> LightningArgumentParser:
        """Add the flags of `predict`. LightningCLI's public hook is not told the subcommand."""
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand == "predict":
            parser.add_argument("--out", type=str | None, help=f"The file for the scores, {SCORES} by default.")
            parser.add_argument("--overwrite", action="store_true", help="Replace that file if it exists.")
        return parser

    def model_options(self, config: Namespace) -> Namespace:
        """Return the part of a command's config that holds the arguments of the detector."""
        model = config.get("model") or Namespace()
        return model.get("init_args", Namespace()) if self.subclass_mode_model else model

    def _parse_ckpt_path(self) -> None:
        """Find the checkpoint and take the model's options from it, but for a given alarm rate or backbone."""
        command = self.config.get("subcommand")
        config = self.config if command is None else self.config[command]
        self.checkpoint_path = self._find_checkpoint(command, config)
        if self.checkpoint_path is None:
            return
        if command is not None:
            config.ckpt_path = config.ckpt_path or str(self.checkpoint_path)

        self._checkpoint = load_checkpoint(self.checkpoint_path)
        options = self._checkpoint.pop("hyper_parameters")
        self._checkpoint.pop("state_dict")
        present = self.model_options(config)
        for name in ("alarm_rate", "backbone"):  # a backbone may have moved, and the detector checks its weights
            if present.get(name) is not None:
                options.pop(name, None)
        if self.subclass_mode_model:  # a subclass may pass some arguments on by itself
            options = {name: value for name, value in options.items() if name in present}
        elif unknown := options.keys() - present.keys() - inspect.signature(LatentAnomalyDetector).parameters.keys():
            raise ValueError(
                f"{self.checkpoint_path} is of a subclass with the options {sorted(unknown)}. Name that with --model, "
                "or give the --config of its fit."
            )
        if command is not None:
            self._warn_of_ignored(command, options)
        if self.subclass_mode_model:
            options = {"class_path": config.model.class_path, "init_args": options}
        update = {"model": options}
        self.config = self.parser.parse_object(update if command is None else {command: update}, self.config)

    def _find_checkpoint(self, command: str | None, config: Namespace) -> Path | None:
        asked = self._asked_checkpoint
        if command is not None:
            asked = config.ckpt_path and Path(config.ckpt_path)
            asked = asked or (None if command == "fit" else "newest")
        if asked != "newest":
            return asked  # type: ignore[return-value]
        path = newest_checkpoint(config.trainer)
        print(f"Using {path}", file=sys.stderr)
        return path

    def _warn_of_ignored(self, command: str, saved_options: dict[str, Any]) -> None:
        """A checkpoint brings its own model and, to a resumed fit, its own optimiser."""
        assert isinstance(self._args, list)
        given = self.parser.parse_args(self._args, defaults=False)[command]
        given_options = self.model_options(given)
        pairs = {f"model.{name}": (given_options.get(name), saved) for name, saved in saved_options.items()}
        for state in self._checkpoint.get("optimizer_states", []):
            group = state["param_groups"][0]
            saved_group = group | {"lr": group.get("initial_lr", group["lr"])}
            pairs |= {
                f"optimizer.{name}": (given.get(f"optimizer.init_args.{name}"), saved)
                for name, saved in saved_group.items()
            }
        for name, (value, saved) in pairs.items():
            if isinstance(value, str | int | float) and value != saved:
                warnings.warn(f"--{name}={value} is ignored: the checkpoint was fitted with {saved}.", stacklevel=1)

    def after_instantiate_classes(self) -> None:
        warn_of_other_class(self._checkpoint, self.model)
        optimizer, scheduler = (self._get(self.config_init, name) for name in ("optimizer", "lr_scheduler"))
        if optimizer or scheduler:
            own_classes.use_optimizer(self.model, optimizer or None, scheduler or None)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        is_detect = self.subcommand is None
        if self._has_checkpoint_callback():
            kwargs["enable_checkpointing"] = True  # it is off only so that Lightning adds no callback of its own
        if is_detect or self.subcommand == "predict":  # these write only what --out names
            self.save_config_callback = None
            kwargs["logger"] = False
        if self.subcommand == "fit":
            self.trainer_defaults["callbacks"] = [own_classes.SameOptimizer()]  # beside those of the config
        if self.subcommand == "predict":
            self.trainer_defaults["callbacks"] = [PlainLoaders()]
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
        path = checkpoint_of(self.trainer)
        save_checkpoint(path, self.trainer)
        self.trainer.print(f"Saved {path}")

    def predict(self, **kwargs: Any) -> None:
        """Run `Trainer.predict`, and write its scores to the file that `--out` names."""
        kwargs["return_predictions"] = True
        saved = self._checkpoint.get(type(self.datamodule).__qualname__)
        if saved is not None and isinstance(self.datamodule, RowsDataModule):
            self.datamodule.load_state_dict(saved)  # Lightning does so only after `PlainLoaders` has read the rows
        if not self.trainer.is_global_zero:
            self.trainer.predict(**kwargs)
            return
        config = self.config.predict
        path = Path(config.out or SCORES)
        checkpoint = Path(config.ckpt_path)
        inputs = [
            *inputs_of(self.config),
            *inputs_of(config),
            checkpoint,
            checkpoint.with_name(CONFIG),
            checkpoint.with_name(SUMMARY),
        ]
        destination = one_file(
            path, own_files.of_scores, is_named=bool(config.out), overwrite=config.overwrite, inputs=inputs
        )
        with destination.staged([path.name]) as scratch:
            save_predictions(scratch / path.name, self.trainer.predict(**kwargs), self.datamodule)
        print(f"Saved {path}")
