"""Training rows that the autoencoder must never see, kept out of a user's own batches."""

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from torch_mcde.lightning.loaders.unpacking import keys_of

_FEWEST = 20  # fewer rows give no scale
_MOST = 2000  # more are better spent on training


class Holdout:
    """A random share of the training rows, the same in every process and in every fit.

    A batch does not say which rows it holds, so they are recognised by their keys. A copy of a row that
    trains therefore trains too.

    Args:
        share: The share of the rows to hold out.
    """

    def __init__(self, share: float) -> None:
        self.share = share
        no_keys = torch.empty(0, dtype=torch.int64, device="cpu")
        self._keys = no_keys  # of the present loader's rows
        self._mask = no_keys.bool()  # which of those are held out
        self._known = no_keys  # of all rows that were ever chosen among
        self._unseen = no_keys  # of those that never train
        self._checks_next_batch = False

    def choose(self, keys: Tensor) -> None:
        """Choose among a loader's rows, by their `(N,)` keys. A row that an earlier loader had keeps its part."""
        if torch.equal(keys, self._keys):
            return
        mask = torch.isin(keys, self._unseen)
        is_new = ~torch.isin(keys, self._known)
        kept_count = int(mask.sum())
        new_count = int(is_new.sum())
        count = min(int(self.share * new_count), max(_MOST - kept_count, 0))
        if self.share > 0 and kept_count + count < _FEWEST:
            rank_zero_warn("There are too few rows to hold any out, so the alarm rate on new rows may be far off.")
            mask[:] = False
            count = 0
        shuffled = torch.randperm(new_count, generator=torch.Generator().manual_seed(0), device="cpu")
        mask[is_new] = shuffled < count

        chosen = keys[mask & is_new]
        has_trained_copy = torch.isin(chosen, keys[~mask])
        self._unseen = torch.cat([self._unseen, chosen[~has_trained_copy]])
        self._known = torch.cat([self._known, keys[is_new]])
        self._keys = keys
        self._mask = mask
        self._checks_next_batch = bool(mask.any())

    def mask(self, keys: Tensor) -> Tensor:
        """Return `(N,)`, True for the rows with these keys that are held out."""
        if torch.equal(keys, self._keys):
            return self._mask
        mask = torch.isin(keys, self._unseen)  # the rows came in another order this time, or are others
        if mask.sum() < _FEWEST:
            return torch.zeros_like(mask)
        return mask

    def remove(self, x: Tensor) -> Tensor:
        """Return a batch without its held-out rows."""
        keys = keys_of(x)
        if self._checks_next_batch:
            self._check_batch(keys)
        is_held_out = torch.isin(keys, self._unseen)
        return x[~is_held_out.to(x.device)]

    def _check_batch(self, keys: Tensor) -> None:
        self._checks_next_batch = False
        if not torch.isin(keys, self._keys).all():
            rank_zero_warn(
                "The training rows change between reads, as with random augmentation, so none can be held out "
                "and the alarm rate on new rows may be far off. Augment in the autoencoder's loss instead."
            )
