"""What LightningCLI needs for a user's own classes: a subclass of the detector, an optimiser and a scheduler."""

import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI, instantiate_class
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from torch_mcde.lightning import LatentAnomalyDetector

ClassConfig = dict[str, Any]  # a class_path, with its init_args

_OPTIMIZATION = "optimization_classes"  # a key of the checkpoints of `fit`


def import_from_working_directory() -> None:
    """Let a config name a module beside it, as `python -m` does. An installed one of that name still comes first."""
    folder = str(Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)


def names_model_class(args: list[str]) -> bool:
    """Say whether these arguments, or a config among them, choose the model's class.

    Only then is the model parsed as a subclass. Otherwise the help lists its options, and configs stay flat.
    """
    for flag, value in _flags_and_values(args):
        if flag.startswith(("--model.class_path", "--model.init_args", "--model.help")):
            return True
        if flag == "--model" and _is_class(value):
            return True
        if flag in ("--config", "-c") and _has_model_class(_as_yaml(value)):
            return True
    return False


def _flags_and_values(args: list[str]) -> Iterator[tuple[str, str]]:
    for arg, following in zip(args, [*args[1:], ""], strict=True):
        flag, equals_sign, value = arg.partition("=")
        yield flag, value if equals_sign else following


def _has_model_class(config: Any) -> bool:
    if not isinstance(config, dict):
        return False
    sections = [config, *(config.get(command) for command in LightningCLI.subcommands())]
    return any(isinstance(section, dict) and _is_class(section.get("model")) for section in sections)


def _is_class(model: Any) -> bool:
    if isinstance(model, str):
        model = _as_yaml(model)
    if isinstance(model, dict):
        return "class_path" in model
    return isinstance(model, str) and not model.endswith((".yaml", ".yml", ".json"))


def _as_yaml(text: str) -> Any:
    """Return the content of the file with this name, or else of the text. LightningCLI reports what is wrong."""
    try:
        is_file = Path(text).is_file()
    except OSError:  # too long for a name
        is_file = False
    try:
        return yaml.safe_load(Path(text).read_bytes() if is_file else text)
    except (OSError, yaml.YAMLError):
        return None


def use_optimizer(
    detector: LatentAnomalyDetector, optimizer: ClassConfig | None, scheduler: ClassConfig | None
) -> None:
    """Replace the detector's optimiser and its schedule. They are made once its autoencoder has been built."""
    configure = functools.partial(_configure_optimizers, detector, optimizer, scheduler)
    detector.configure_optimizers = configure  # type: ignore[method-assign]


def _configure_optimizers(
    detector: LatentAnomalyDetector, optimizer_config: ClassConfig | None, scheduler_config: ClassConfig | None
) -> OptimizerLRScheduler:
    weights = [weight for weight in detector.parameters() if weight.requires_grad]
    if optimizer_config is None:
        optimizer = torch.optim.Adam(weights, lr=detector.hparams["learning_rate"])
    else:
        optimizer = instantiate_class(weights, optimizer_config)
    scheduler = None if scheduler_config is None else instantiate_class(optimizer, scheduler_config)
    return LightningCLI.configure_optimizers(detector, optimizer, scheduler)  # type: ignore[no-any-return]


class SameOptimizer(Callback):
    """Refuses to resume a fit with another optimiser or scheduler, into which Lightning would load the saved state."""

    def __init__(self) -> None:
        self._saved: list[str] | None = None  # only the checkpoints of `fit` tell

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[_OPTIMIZATION] = _optimization_classes(trainer)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._saved = checkpoint.get(_OPTIMIZATION)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        present = _optimization_classes(trainer)
        if self._saved and self._saved != present:
            raise ValueError(
                f"The checkpoint was trained with {' and '.join(self._saved)}, but this fit has "
                f"{' and '.join(present)}. To resume it, give the --config of its fit, and no other --optimizer or "
                "--lr_scheduler."
            )


def _optimization_classes(trainer: Trainer) -> list[str]:
    schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
    return [type(part).__name__ for part in (*trainer.optimizers, *schedulers)]
