"""Training rows that the autoencoder must never see, kept out of a user's own batches."""

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from torch_mcde.outliers.row_keys import row_keys

_FEWEST = 20  # fewer rows give no scale
_MOST = 2000  # more are better spent on training


class Holdout:
    """A random share of the training rows, the same in every process and in every fit.

    A batch does not say which rows it holds, so they are recognised by their keys. A copy of a row that
    trains therefore trains too.

    Args:
        keys: The `(N,)` keys of all training rows.
        share: The share of them to hold out.

    Attributes:
        mask: `(N,)`, True for the rows that are held out.
    """

    def __init__(self, keys: Tensor, share: float) -> None:
        count = min(int(share * len(keys)), _MOST)
        if share > 0 and count < _FEWEST:
            rank_zero_warn("There are too few rows to hold any out, so the alarm rate on new rows may be far off.")
            count = 0
        shuffled = torch.randperm(len(keys), generator=torch.Generator().manual_seed(0), device="cpu")
        self.mask = shuffled < count

        held_out_keys = keys[self.mask]
        has_trained_copy = torch.isin(held_out_keys, keys[~self.mask])
        self._unseen = held_out_keys[~has_trained_copy]
        self._known = keys if count > 0 else None  # kept until the first batch has been checked against them

    def remove(self, x: Tensor) -> Tensor:
        """Return a batch without its held-out rows."""
        keys = row_keys(x)
        self._check_first_batch(keys)
        is_held_out = torch.isin(keys, self._unseen)
        return x[~is_held_out.to(x.device)]

    def _check_first_batch(self, keys: Tensor) -> None:
        if self._known is None:
            return
        if not torch.isin(keys, self._known).all():
            rank_zero_warn(
                "The training rows change between reads, as with random augmentation, so none can be held out "
                "and the alarm rate on new rows may be far off. Augment in the autoencoder's loss instead."
            )
        self._known = None
