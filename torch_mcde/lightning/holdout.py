"""Training rows that the autoencoder must never see, kept out of a user's own batches."""

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from torch_mcde.lightning import batches

_FEWEST, _MOST = 20, 2000  # fewer rows give no scale; more are better spent on training


class Holdout:
    """A random ``share`` of the rows with these ``keys``. A copy of a row that trains is not kept out."""

    def __init__(self, keys: Tensor, share: float) -> None:
        count = min(int(share * len(keys)), _MOST)
        if share and count < _FEWEST:
            rank_zero_warn("There are too few rows to hold any out, so the alarm rate on new rows may be far off.")
            count = 0
        self.mask = torch.randperm(len(keys), generator=torch.Generator().manual_seed(0), device="cpu") < count
        self._unseen = keys[self.mask][~torch.isin(keys[self.mask], keys[~self.mask])]
        self._known = keys if count else None

    def remove(self, x: Tensor) -> Tensor:
        """Return a batch without its held-out rows."""
        keys = batches.keys(x)
        if self._known is not None and not torch.isin(keys, self._known).all():
            rank_zero_warn(
                "The training rows change between reads, as with random augmentation, so none can be held out "
                "and the alarm rate on new rows may be far off. Augment in the autoencoder's loss instead."
            )
        self._known = None  # one batch tells
        return x[~torch.isin(keys, self._unseen).to(x.device)]
