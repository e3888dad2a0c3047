"""One score from two signals: the density of a row's latents, and the error of its reconstruction.

The density misses what an encoder projects away, and the error misses odd rows that reconstruct well.

Signals travel as an `(N, S)` tensor. Its first column is the density's score. Where there is a decoder, its
second is the root of the mean squared error.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_mcde.state import Stored

SignalName = Literal["combined", "density", "reconstruction"]

_DENSITY = 0
_ERROR = 1
_COLUMNS = {
    "combined": slice(None),
    "density": slice(_DENSITY, _DENSITY + 1),
    "reconstruction": slice(_ERROR, _ERROR + 1),
}
_DENSITY_WEIGHT = 2  # against 1 for the error, which alone is the weaker signal
_UNCAPPED_SHARE = 0.9  # of the deviations; the others are capped, so that one wild row does not set the scale


def stack_signals(density: Tensor, squared_error: Tensor | None) -> Tensor:
    """Return the `(N, S)` signals of rows with these `(N,)` density scores and mean squared errors."""
    if squared_error is None:
        return density.unsqueeze(1)
    return torch.stack([density, squared_error.to(density).sqrt()], dim=1)


def unstack_signals(signals: Tensor) -> tuple[Tensor, Tensor | None]:
    """Undo `stack_signals`."""
    density = signals[:, _DENSITY].clone()
    if signals.shape[1] == 1:
        return density, None
    return density, signals[:, _ERROR].square()


class FittedSignals(Stored):
    """The signals of the fitted rows, which put those of any row on a common scale.

    Attributes:
        signals: `(N, S)`, with each row left out of its own density.
        held_out: `(N,)`, True for the rows that the encoder never trained on. They stand for new normal rows.
    """

    signals: Tensor
    held_out: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("signals", torch.empty(0, 0))
        self.register_buffer("held_out", torch.empty(0, dtype=torch.bool))

    def fit(self, signals: Tensor, held_out: Tensor) -> None:
        """Store the fitted rows' signals. If no row was held out, all of them count as held out."""
        if not held_out.any():
            held_out = torch.ones_like(held_out)
        self._assign(signals=signals, held_out=held_out.to(signals.device))

    def forward(self, signals: Tensor, signal: SignalName) -> Tensor:
        """Return the `(M,)` scores of new rows with these `(M, S)` signals."""
        return _combine(signals, self.signals[self.held_out], signal)

    def held_out_scores(self, signal: SignalName) -> Tensor:
        """Return the scores of the held-out rows, which those of new rows are compared with."""
        return self(self.signals[self.held_out], signal)

    def fitted_scores(self, signal: SignalName) -> Tensor:
        """Return the scores of all fitted rows.

        An autoencoder flatters the rows it trained on, so those are put on the scale by their own kind.
        """
        scores = self(self.signals, signal)
        trained = ~self.held_out
        if trained.any():
            scores[trained] = _combine(self.signals[trained], self.signals[trained], signal)
        return scores


def _combine(signals: Tensor, reference: Tensor, signal: SignalName) -> Tensor:
    """Return one signal as it is, or `(2 density + error) / 3` with both standardised by the reference rows."""
    chosen = signals[:, _COLUMNS[signal]]
    if chosen.shape[1] == 1:
        return chosen[:, 0].clone()
    density, error = _standardize(signals, reference).unbind(1)
    return (_DENSITY_WEIGHT * density + error) / (_DENSITY_WEIGHT + 1)


def _standardize(signals: Tensor, reference: Tensor) -> Tensor:
    """Centre each column on the reference's median, in units of its capped mean absolute deviation."""
    median = reference.median(0).values
    deviations = (reference - median).abs()
    cap = deviations.kthvalue(math.ceil(_UNCAPPED_SHARE * len(reference)), dim=0).values
    cap = torch.where(cap > 0, cap, math.inf)  # where most rows are equal, only the others can give a scale
    spread = deviations.minimum(cap).mean(0)
    return (signals - median) / torch.where(spread > 0, spread, 1)
