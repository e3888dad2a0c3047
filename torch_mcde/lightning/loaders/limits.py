"""How far the Trainer reads its training loader in an epoch."""

import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

from lightning.pytorch import Trainer

from torch_mcde.inputs import MIN_ROWS

T = TypeVar("T")

MOST_UNANNOUNCED_ROWS = 1_000_000  # nothing tells a long loader from an endless one, so reading must stop somewhere


def batches_reached(trainer: Trainer, length: int) -> int:
    """Return how many batches to read of a loader that has so many."""
    limit = _limit_train_batches(trainer)
    if isinstance(limit, int):
        return min(limit, length)
    return int(limit * length)


def stream_limit(trainer: Trainer) -> int | None:
    """Return how many batches to read of a loader that has no length, or None if nothing limits it."""
    limits = []
    limit = _limit_train_batches(trainer)
    if isinstance(limit, int):
        limits.append(limit)
    if trainer.max_steps >= 0:
        limits.append(trainer.max_steps * trainer.accumulate_grad_batches)
    return min(limits, default=None)


def _limit_train_batches(trainer: Trainer) -> int | float:
    """Return a number of batches, or a share of them. `overfit_batches` and `fast_dev_run` set it too."""
    if trainer.fast_dev_run:  # type: ignore[attr-defined]
        return max(trainer.limit_train_batches, MIN_ROWS)  # a batch may be a single row
    return trainer.limit_train_batches


def bounded(items: Iterable[T], limit: int | None, rows_in_item: int) -> Iterator[T]:
    """Yield the first `limit` items. Without a limit yield all, but refuse to go on for ever."""
    if limit is not None:
        yield from itertools.islice(items, limit)
        return
    for count, item in enumerate(items):
        if count * rows_in_item >= MOST_UNANNOUNCED_ROWS:
            raise ValueError(
                f"The training loader has no length, and has not ended after {MOST_UNANNOUNCED_ROWS:,} rows. If it is "
                "endless, say how much to read with Trainer(limit_train_batches=...) or max_steps. If not, give its "
                "data set or sampler a __len__."
            )
        yield item
