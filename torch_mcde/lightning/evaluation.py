"""The results of a validation, test or prediction epoch."""

from collections.abc import Sequence
from typing import Any, NotRequired

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_mcde.lightning.batches import count_rows, to_cpu
from torch_mcde.lightning.distributed import all_gather, join_by_index, join_distinct
from torch_mcde.lightning.metrics import are_anomaly_labels, ranking_metrics
from torch_mcde.lightning.scoring import Scores
from torch_mcde.lightning.unpacking import BatchFormat


class Predictions(Scores):
    """The scores of a loader's rows, with what the loader told of them."""

    key: NotRequired[Tensor]  # in a step's result only: it tells at the epoch's end if these were the training rows
    label: NotRequired[Tensor]


class EvaluatedModule(LightningModule):
    """The detector's validation, test and prediction: each loader's scores, joined over all processes."""

    _steps: dict[int, list[Predictions]]  # the results of a validation or test epoch so far, by the loader's number

    def score(self, x: Any) -> Scores:
        """Score new rows."""
        raise NotImplementedError

    def _format(self) -> BatchFormat:
        """Return how batches are read."""
        raise NotImplementedError

    def _own_scores(self, keys: Tensor) -> Scores | None:
        """Return the scores that the rows with these keys have as the training rows, if they are those."""
        raise NotImplementedError

    def on_validation_epoch_start(self) -> None:
        self._steps = {}  # an interrupted epoch leaves some

    def on_test_epoch_start(self) -> None:
        self._steps = {}

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Predictions:
        x = self._format().rows(batch)
        predictions: Predictions = {**self.score(x), "key": self._format().keys(x)}
        labels = self._format().labels(batch, count=len(predictions["key"]))
        if labels is not None:
            predictions["label"] = labels
        return predictions

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not self.trainer.sanity_checking:
            self._steps.setdefault(dataloader_idx, []).append(self.predict_step(batch, batch_idx))

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._steps.setdefault(dataloader_idx, []).append(self.predict_step(batch, batch_idx))

    def on_validation_epoch_end(self) -> None:
        self._log_epoch("val")

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def on_predict_epoch_end(self) -> None:
        """Make `Trainer.predict` return, in every process, one batch for each loader, with all rows in order."""
        if not self.trainer.predict_loop.return_predictions:
            return
        loaders = _loaders(self.trainer)
        returned = self.trainer.predict_loop.predictions
        steps_by_loader = returned if len(loaders) > 1 else [returned]
        for steps, loader in zip(steps_by_loader, loaders, strict=True):
            predictions = self._epoch_predictions(steps, loader)
            if predictions is not None:
                steps[:] = [predictions]

    def _log_epoch(self, stage: str) -> None:
        loaders = _loaders(self.trainer)
        for number, loader in enumerate(loaders):
            predictions = self._epoch_predictions(self._steps.pop(number, []), loader)
            if predictions is None:
                continue
            suffix = f"/dataloader_idx_{number}" if len(loaders) > 1 else ""  # as Lightning names them
            metrics = _metrics(predictions).items()
            named = {f"{stage}_{name}{suffix}": value.to(self.device, torch.float32) for name, value in metrics}
            self.log_dict(named, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)  # all processes agree

    def _epoch_predictions(self, steps: Sequence[Predictions], loader: Any) -> Predictions | None:
        predictions = _join_steps(steps, loader)
        if predictions is None:
            return None
        own_scores = self._own_scores(predictions.pop("key"))
        if own_scores is None:
            return predictions
        return {**predictions, **to_cpu(own_scores)}


def _loaders(trainer: Trainer) -> list[Any]:
    # The public `val_dataloaders` stays the fit's in a later `validate`, and keeps the user's nesting.
    return trainer._active_loop._combined_loader.flattened  # type: ignore[union-attr]  # noqa: SLF001


def _join_steps(steps: Sequence[Predictions], loader: Any) -> Predictions | None:
    """Return the results of all steps in all processes, once for each row and in order, or None if there are none."""
    shards = all_gather([to_cpu(step) for step in steps])
    all_steps = [step for shard in shards for step in shard]
    if not all_steps:
        return None
    if not all("label" in step for step in all_steps):
        for step in all_steps:
            step.pop("label", None)

    indices_by_rank = all_gather(_indices(steps, loader))
    if None in indices_by_rank:
        return join_distinct(shards)
    return join_by_index(shards, [index for indices in indices_by_rank for index in indices or []])


def _indices(steps: Sequence[Predictions], loader: Any) -> list[int] | None:
    """Return the index of each row in the data set, if a distributed sampler drew one for each."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(batch_sampler, "sampler", None)
    batch_size = getattr(batch_sampler, "batch_size", None)
    if not isinstance(sampler, DistributedSampler) or batch_size is None:
        return None
    indices = list(sampler)[: len(steps) * batch_size]  # a limit on the batches may have ended the loop early
    if len(indices) != sum(count_rows(step) for step in steps):  # a hook has dropped rows, or made more
        return None
    return indices


def _metrics(predictions: Predictions) -> dict[str, Tensor]:
    """Return the figures to log, by name."""
    metrics = {"flagged": predictions["anomaly"].float().mean()}
    if "reconstruction" in predictions:
        metrics["reconstruction"] = predictions["reconstruction"].mean()
    if "label" not in predictions:
        return metrics
    if not are_anomaly_labels(predictions["label"]):
        rank_zero_warn(
            "A loader's labels are not all 0 or 1, so they do not mark anomalies, and it gets no AUROC or average "
            "precision. For those, label an anomaly 1 and any other row 0."
        )
        return metrics
    return metrics | ranking_metrics(predictions["score"], predictions["label"])
