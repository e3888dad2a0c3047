"""A callback that fits a `Guard` for any LightningModule, and keeps it in the checkpoint."""

import contextlib
import copy
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import RunningStage
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from torch_mcde import reductions
from torch_mcde.guard import Guard
from torch_mcde.guard.features import PoolingName, SideName
from torch_mcde.guard.module import Embedded
from torch_mcde.inputs import check_share
from torch_mcde.lightning.distributed import all_gather, broadcast_weights, first_places
from torch_mcde.lightning.loaders.batch_hooks import as_in_step
from torch_mcde.lightning.loaders.sources import IndexedSource, find_source
from torch_mcde.lightning.precision import full_precision
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.row_keys import row_keys

_MODEL_PREFIX = "model."  # of a guard's entries that the checkpoint holds already


class GuardCallback(Callback):
    """Fits a `Guard` on the training loader at the end of training, and calibrates it on the validation loader.

    The checkpoints of the last epoch, and any that is saved later, hold the guard. The guard calls the module's
    `forward` or, if it has none, the submodule that holds the layer.

    Args:
        layer: The name of the layer, as in the module's `named_modules()`.
        side: See `Guard`.
        pooling: See `Guard`.
        feature_dim: See `Guard`.
        batch_dim: See `Guard`.
        scorer: See `Guard`. Each guard fits a copy of it.
        alarm_rate: See `Guard`.
        use_classes: See `Guard.fit`.
        calibrate: Calibrate on the first validation loader, if there is one. Its inputs must be normal.
        every_checkpoint: Fit a guard for each checkpoint, so that the best one has its own. Each takes a pass over the
            training data.

    Attributes:
        guard: The fitted guard, or None before that.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> callback = GuardCallback("backbone.avgpool", alarm_rate=0.05)
        >>> trainer = Trainer(callbacks=[callback], accelerator="cpu")  # after its fit, callback.guard(x) scores x
    """

    def __init__(
        self,
        layer: str,
        *,
        side: SideName = "output",
        pooling: PoolingName = "mean",
        feature_dim: int | None = None,
        batch_dim: int | None = None,
        scorer: OutlierScorer | None = None,
        alarm_rate: float | None = None,
        use_classes: bool | None = None,
        calibrate: bool = True,
        every_checkpoint: bool = False,
    ) -> None:
        self.layer = layer
        self.use_classes = use_classes
        self.calibrate = calibrate
        self.every_checkpoint = every_checkpoint
        self.guard: Guard | None = None
        if alarm_rate is not None:
            check_share("alarm_rate", alarm_rate)
        self._options: dict[str, Any] = {
            "side": side,
            "pooling": pooling,
            "feature_dim": feature_dim,
            "batch_dim": batch_dim,
            "scorer": scorer,
            "alarm_rate": alarm_rate,
        }

    @staticmethod
    def load_guard(checkpoint: str | Path, module: nn.Module, layer: str | None = None) -> Guard:
        """Return the guard that a checkpoint holds.

        Args:
            checkpoint: The file.
            module: The LightningModule with that checkpoint's weights, as `load_from_checkpoint` gives it.
            layer: Which guard, if the Trainer had several of these callbacks.

        Returns:
            The guard, on the module's device.
        """
        saved = torch.load(checkpoint, map_location="cpu", weights_only=True).get("guards", {})
        if not saved:
            raise ValueError(
                f"{checkpoint} holds no guard. Only the checkpoints of the last epoch do, unless the GuardCallback has "
                "every_checkpoint=True, and none that has only the weights."
            )
        if layer is None and len(saved) == 1:
            [layer] = saved
        if layer is None or layer not in saved:
            raise ValueError(f"{checkpoint} holds the guards of the layers {list(saved)}. Give one of them as layer.")
        return _with_state(_new_guard(module, layer), saved[layer])

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _new_guard(pl_module, self.layer, **self._options)  # a wrong name is refused before the training

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.guard = None  # it is of other weights from here on

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._fit(trainer, pl_module)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        is_fitting = trainer.state.fn == "fit" and not trainer.state.finished and trainer.global_step > 0
        if is_fitting and (self.every_checkpoint or _is_ending(trainer)):
            self._fit(trainer, pl_module)
        if self.guard is not None:
            state = self.guard.state_dict()
            own = {key: value for key, value in state.items() if not key.startswith(_MODEL_PREFIX)}
            checkpoint.setdefault("guards", {})[self.layer] = own

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("guards", {}).get(self.layer)
        self.guard = None if saved is None else _with_state(_new_guard(pl_module, self.layer), saved)

    def _fit(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Every process embeds its share of the inputs, and ends with the same guard."""
        is_current = self.guard is not None and self.guard.has_fitted_weights()  # an average may have been swapped in
        if trainer.strategy.reduce_boolean_decision(is_current):
            return
        guard = _new_guard(pl_module, self.layer, **copy.deepcopy(self._options))  # an earlier guard keeps its scorer
        if trainer.world_size > 1:
            broadcast_weights(pl_module)
        with isolate_rng(), torch.inference_mode(False), full_precision(pl_module.device):
            embedded = _embed(guard, _training_batches(trainer))
            with reductions.shared() if trainer.world_size > 1 else contextlib.nullcontext():
                guard.fit_embedded(embedded, self.use_classes)
            loader = _validation_loader(trainer)
            if self.calibrate and loader is not None:
                held_out = _embed(guard, _in_stage(trainer, loader, RunningStage.VALIDATING))
                guard.scorer.calibrate(held_out.rows.to(pl_module.device))
        self.guard = guard


def _new_guard(module: nn.Module, layer: str, **options: Any) -> Guard:
    if isinstance(module, LightningModule) and not is_overridden("forward", module):
        child, _, inner = layer.partition(".")
        if child in dict(module.named_children()):
            return Guard(module.get_submodule(child), inner, **options)
    return Guard(module, layer, **options)


def _with_state(guard: Guard, state: dict[str, Tensor]) -> Guard:
    guard.load_state_dict(state, strict=False)  # the model has its weights; anything else that is missing raises
    return guard.to(next(guard.model.parameters(), torch.empty(0)).device).eval()


def _is_ending(trainer: Trainer) -> bool:
    is_last_epoch = trainer.max_epochs is not None and 0 <= trainer.max_epochs <= trainer.current_epoch + 1
    has_all_steps = 0 <= trainer.max_steps <= trainer.global_step
    return trainer.should_stop or has_all_steps or (is_last_epoch and trainer.is_last_batch)


def _training_batches(trainer: Trainer) -> Iterator[Any]:
    source = find_source(trainer, trainer.train_dataloader, keeps_batch_size=True)
    if isinstance(source, IndexedSource) and source.is_shared:
        return _in_stage(trainer, source.batches(trainer.global_rank, trainer.world_size), RunningStage.TRAINING)
    return _in_stage(trainer, source.batches(), RunningStage.TRAINING)


def _validation_loader(trainer: Trainer) -> Iterable[Any] | None:
    loaders = trainer.val_dataloaders if trainer.enable_validation else None
    while isinstance(loaders, list | tuple | dict):
        loaders = next(iter(loaders.values() if isinstance(loaders, dict) else loaders), None)
    return loaders


def _in_stage(trainer: Trainer, batches: Iterable[Any], stage: RunningStage) -> Iterator[Any]:
    after_hooks = (as_in_step(trainer, batch, stage) for batch in batches)
    return (batch for batch in after_hooks if batch is not None)


def _embed(guard: Guard, batches: Iterator[Any]) -> Embedded:
    """Return the features of all processes' batches. Inputs that a sampler has repeated count once."""
    first = next(batches, None)
    shards = all_gather(None if first is None else guard.embed_batches(itertools.chain([first], batches)))
    parts = [shard for shard in shards if shard is not None]
    if not parts:
        raise ValueError("The guard needs a loader that has batches.")
    rows = torch.cat([part.rows for part in parts])
    has_labels = all(part.labels is not None for part in parts)
    labels = [label for part in parts for label in part.labels or []]
    kept = first_places(row_keys(rows).tolist()).sort().values
    return Embedded(rows[kept], [labels[place] for place in kept.tolist()] if has_labels else None)
