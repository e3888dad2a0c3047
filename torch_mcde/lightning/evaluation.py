"""The results of a validation, test or prediction epoch: each loader's scores, joined over all processes."""

from collections.abc import Callable, Sequence
from typing import Any, NotRequired, cast

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_mcde.lightning.batches import count_rows, to_cpu
from torch_mcde.lightning.distributed import all_gather, join_by_index, join_distinct
from torch_mcde.lightning.loaders.unpacking import BatchFormat
from torch_mcde.lightning.metrics import are_anomaly_labels, ranking_metrics
from torch_mcde.outliers import Scores

OwnScores = Callable[[Tensor], Scores | None]  # the scores of the training rows, if these keys are theirs


class Predictions(Scores):
    """The scores of a loader's rows, with what the loader told of them. Any other entry is an id of theirs."""

    key: NotRequired[Tensor]  # in a step's result only: it tells at the epoch's end if these were the training rows
    label: NotRequired[Tensor]


_RESULT_NAMES = frozenset(Predictions.__annotations__)


def predict_batch(score: Callable[[Any], Scores], batch_format: BatchFormat, batch: Any) -> Predictions:
    """Score a loader's batch."""
    x = batch_format.rows(batch)
    predictions: dict[str, Any] = {**score(x), "key": batch_format.keys(x)}
    count = len(predictions["key"])
    labels = batch_format.labels(batch, count)
    if labels is not None:
        predictions["label"] = labels
    for name, column in batch_format.ids(batch, count).items():
        while name in _RESULT_NAMES or name in predictions:
            name = f"input_{name}"
        predictions[name] = column
    return cast(Predictions, predictions)


def ids_of(predictions: Predictions) -> dict[str, Any]:
    """Return the ids that the batches had, by name."""
    return {name: column for name, column in predictions.items() if name not in _RESULT_NAMES}


def join_predictions(trainer: Trainer, own_scores: OwnScores) -> None:
    """Make `Trainer.predict` return, in every process, one batch for each loader, with all rows in order."""
    if not trainer.predict_loop.return_predictions:
        return
    loaders = _loaders(trainer)
    returned = trainer.predict_loop.predictions
    steps_by_loader = returned if len(loaders) > 1 else [returned]
    for steps, loader in zip(steps_by_loader, loaders, strict=True):
        predictions = _epoch_predictions(steps, loader, own_scores)
        if predictions is not None:
            steps[:] = [predictions]


def log_epoch(module: LightningModule, stage: str, steps: dict[int, list[Predictions]], own_scores: OwnScores) -> None:
    """Log the metrics of each loader, and use up its `steps`."""
    loaders = _loaders(module.trainer)
    for number, loader in enumerate(loaders):
        predictions = _epoch_predictions(steps.pop(number, []), loader, own_scores)
        if predictions is None:
            continue
        suffix = f"/dataloader_idx_{number}" if len(loaders) > 1 else ""  # as Lightning names them
        metrics = _metrics(predictions).items()
        named = {f"{stage}_{name}{suffix}": value.to(module.device, torch.float32) for name, value in metrics}
        module.log_dict(named, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)  # all processes agree


def _epoch_predictions(steps: Sequence[Predictions], loader: Any, own_scores: OwnScores) -> Predictions | None:
    predictions = _join_steps(steps, loader)
    if predictions is None:
        return None
    scores = own_scores(predictions.pop("key"))
    if scores is None:
        return predictions
    return {**predictions, **to_cpu(scores)}


def _loaders(trainer: Trainer) -> list[Any]:
    # The public `val_dataloaders` stays the fit's in a later `validate`, and keeps the user's nesting.
    return trainer._active_loop._combined_loader.flattened  # type: ignore[union-attr]  # noqa: SLF001


def _join_steps(steps: Sequence[Predictions], loader: Any) -> Predictions | None:
    """Return the results of all steps in all processes, once for each row and in order, or None if there are none."""
    shards = all_gather([to_cpu(step) for step in steps])
    all_steps = [step for shard in shards for step in shard]
    if not all_steps:
        return None
    shared_names = set.intersection(*map(set, all_steps))  # only some batches may have labels, or an id
    for step in all_steps:
        for name in step.keys() - shared_names:
            del step[name]  # type: ignore[misc]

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
