"""The results of a validation, test or prediction epoch."""

from collections.abc import Sequence
from typing import Any, NotRequired

from torch import Tensor

from torch_mcde.lightning.distributed import gather
from torch_mcde.lightning.metrics import ranking_metrics
from torch_mcde.lightning.scoring import Scores


class Predictions(Scores):
    """The scores of a loader's rows, with what the loader told of them."""

    key: NotRequired[Tensor]  # in a step's result only: it tells at the epoch's end if these were the training rows
    label: NotRequired[Tensor]


def join_steps(steps: Sequence[Predictions], loader: Any, world_size: int) -> tuple[Predictions, Tensor]:
    """Return the results of all steps in all processes, once for each row and in order, and those rows' keys."""
    indices: list[int] = []
    if world_size > 1:
        indices = list(loader.batch_sampler.sampler)
    predictions = gather(steps, indices)
    keys = predictions.pop("key")
    return predictions, keys


def epoch_metrics(predictions: Predictions) -> dict[str, Tensor]:
    """Return the figures to log, by name."""
    metrics = {"flagged": predictions["anomaly"].float().mean()}
    if "reconstruction" in predictions:
        metrics["reconstruction"] = predictions["reconstruction"].mean()
    if "label" in predictions:
        metrics |= ranking_metrics(predictions["score"], predictions["label"])
    return metrics
