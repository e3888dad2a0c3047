"""One score from the latent density and the reconstruction error, and the scores of normal rows to compare it with."""

import math

import torch
from torch import Tensor

from torch_mcde.state import Stored


def _standardize(signals: Tensor, reference: Tensor) -> Tensor:
    """Centre each column on the reference's median, in units of its mean absolute deviation."""
    median = reference.median(0).values
    deviations = (reference - median).abs()
    cap = deviations.kthvalue(math.ceil(0.9 * len(reference)), dim=0).values  # one wild row must not set the scale
    spread = deviations.minimum(cap.where(cap > 0, math.inf)).mean(0)
    return (signals - median) / torch.where(spread > 0, spread, 1)


class Calibration(Stored):
    """The signals of the fitted rows, (N, S), and which of those rows the encoder never trained on."""

    signals: Tensor
    held_out: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("signals", torch.empty(0, 0))
        self.register_buffer("held_out", torch.empty(0, dtype=torch.bool))

    def fit(self, signals: Tensor, held_out: Tensor) -> None:
        """Store the fitted rows' signals. If no row was held out, all of them calibrate."""
        self._assign(signals=signals, held_out=(held_out | ~held_out.any()).to(signals.device))

    def forward(self, signals: Tensor, columns: slice) -> Tensor:
        """Return the score of new rows: one signal as it is, or a weighted mean of both on a common scale."""
        return self._combine(signals[:, columns], self.signals[self.held_out, columns])

    def fitted(self, columns: slice) -> Tensor:
        """Return the score of the fitted rows.

        An autoencoder flatters the rows it trained on, so those are put on the scale by their own kind.
        """
        scores = self(self.signals, columns)
        if len(trained := self.signals[~self.held_out, columns]):
            scores[~self.held_out] = self._combine(trained, trained)
        return scores

    def reference(self, columns: slice) -> Tensor:
        """Return the scores that p-values and the threshold come from."""
        return self(self.signals[self.held_out], columns)

    @staticmethod
    def _combine(signals: Tensor, reference: Tensor) -> Tensor:
        if signals.shape[1] == 1:
            return signals[:, 0].clone()
        density, error = _standardize(signals, reference).unbind(1)
        return (2 * density + error) / 3  # the error alone is the weaker signal
