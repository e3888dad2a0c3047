"""A training batch's way from its loader to the training step, outside the Trainer's own loop."""

import contextlib
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities.model_helpers import is_overridden

_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def as_in_training_step(trainer: Trainer, batch: Any) -> Any:
    """Return a batch after the precision's conversion and the batch hooks of the data module or the module."""
    return as_in_step(trainer, batch, RunningStage.TRAINING)


def as_in_step(trainer: Trainer, batch: Any, stage: RunningStage) -> Any:
    """Do the same for a batch of any stage."""
    module = trainer.lightning_module
    with _in_stage(trainer, stage):
        batch = trainer.precision_plugin.convert_input(batch)
        batch = module._on_before_batch_transfer(batch)  # noqa: SLF001 (picks the hook's owner; it has no public form)
        return trainer.strategy.batch_to_device(batch, module.device)


def has_batch_hooks(trainer: Trainer) -> bool:
    """Say whether the data module or the module has a batch hook of its own."""
    owners = [trainer.lightning_module, trainer.datamodule]  # type: ignore[attr-defined]
    return any(is_overridden(hook, owner) for hook in _HOOKS for owner in owners)


@contextlib.contextmanager
def _in_stage(trainer: Trainer, stage: RunningStage) -> Iterator[None]:
    """Hooks ask `trainer.training` or `module.training` which kind of batch they have."""
    module = trainer.lightning_module
    present_stage = trainer.state.stage
    was_training = module.training
    trainer.state.stage = stage
    module.training = stage == RunningStage.TRAINING
    try:
        yield
    finally:
        trainer.state.stage = present_stage
        module.training = was_training
