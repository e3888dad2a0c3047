"""The fit of the density on the training rows' latents, shared among the Trainer's processes."""

import contextlib
from collections.abc import Callable

from lightning.pytorch import Trainer
from torch import Tensor, nn

from torch_mcde import reductions
from torch_mcde.encoders.encoding import Encoding
from torch_mcde.lightning.distributed import gather
from torch_mcde.lightning.training_rows import TrainingRows
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.row_keys import row_keys

_QUICK_FIT_ROWS = 10_000  # up to here a fit needs no progress bar


class KeyedEncoding(Encoding):
    """An encoding, with the key of each row behind it."""

    key: Tensor


def weight_sums(encoder: nn.Module) -> list[float]:
    """Return the sum of each weight tensor. The sums also show a change through `.data`, which no counter does."""
    return [float(weight.cpu().double().sum()) for weight in encoder.parameters()]


def encode_training_rows(trainer: Trainer, encode: Callable[[Tensor], Encoding]) -> KeyedEncoding:
    """Encode a shard of the training rows in each process, and return all of them, in order, on the CPU."""
    shard = TrainingRows.of(trainer).shard(trainer.global_rank, trainer.world_size)
    batches: list[KeyedEncoding] = [{**encode(x), "key": row_keys(x)} for x in shard.batches()]
    return gather(batches, shard.indices)


def fit_scorer(trainer: Trainer, scorer: OutlierScorer, latents: Tensor) -> Tensor:
    """Fit the scorer on `(N, L)` latents, which every process must pass alike, and return their own scores."""
    shows_bars = trainer.progress_bar_callback is not None and trainer.is_global_zero
    with contextlib.ExitStack() as stack:
        if trainer.world_size > 1:
            stack.enter_context(reductions.shared())
        scorer.fit(latents, progress=shows_bars and len(latents) > _QUICK_FIT_ROWS)
        return scorer.fitted_scores()
