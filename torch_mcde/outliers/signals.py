"""One score from two signals: the density of a row's latents, and the error of its reconstruction.

The density misses what an encoder projects away, and the error misses odd rows that reconstruct well.

Signals travel as an `(N, S)` tensor. Its first column is the density's score. Where there is a decoder, its
second is the root of the mean squared error. For large images, its third is the root of the largest local error.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import lower_median
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.state import Cached, Stored

SignalName = Literal["combined", "density", "reconstruction"]

_DENSITY = 0
_ERROR = 1
_LOCAL_ERROR = 2
_COLUMNS = {
    "combined": slice(None),
    "density": slice(_DENSITY, _DENSITY + 1),
    "reconstruction": slice(_ERROR, _ERROR + 1),
}
_DENSITY_WEIGHT = 2  # against 1 for the error, which alone is the weaker signal
_UNCAPPED_SHARE = 0.9  # of the deviations; the others are capped, so that one wild row does not set the scale


def stack_signals(density: Tensor, squared_error: Tensor | None, local_error: Tensor | None = None) -> Tensor:
    """Return the `(N, S)` signals of rows with these `(N,)` density scores, and mean and local squared errors."""
    if squared_error is None:
        return density.unsqueeze(1)
    errors = [squared_error] if local_error is None else [squared_error, local_error]
    return torch.stack([density, *(error.to(density).sqrt() for error in errors)], dim=1)


def unstack_signals(signals: Tensor) -> tuple[Tensor, Tensor | None]:
    """Undo `stack_signals`."""
    density = signals[:, _DENSITY].clone()
    if signals.shape[1] == 1:
        return density, None
    return density, signals[:, _ERROR].square()


@dataclass(frozen=True)  # the compiler of PyTorch 2.7 cannot call a named tuple
class Scale:
    """Makes one score of signals: the chosen one as it is, or `(2 density + error) / 3` with both standardised.

    A higher standardised local error takes the place of that mean, since a small defect moves neither of the two.
    """

    signal: SignalName
    median: Tensor
    spread: Tensor

    @staticmethod
    def of(reference: Tensor, signal: SignalName) -> "Scale":
        """Centre each signal on the median of reference rows, in units of their capped mean absolute deviation."""
        median = lower_median(reference)
        deviations = (reference - median).abs()
        cap = deviations.sort(0).values[math.ceil(_UNCAPPED_SHARE * len(reference)) - 1]
        cap = torch.where(cap > 0, cap, math.inf)  # where most rows are equal, only the others can give a scale
        spread = deviations.minimum(cap).mean(0)
        return Scale(signal, median, torch.where(spread > 0, spread, 1))

    def __call__(self, signals: Tensor) -> Tensor:
        """Return the `(M,)` scores of rows with these `(M, S)` signals."""
        signals = signals[:, : len(self.median)]  # a detector of the first release was fitted without local errors
        chosen = signals[:, _COLUMNS[self.signal]]
        if chosen.shape[1] == 1:
            return chosen[:, 0].clone()
        standardized = (signals - self.median) / self.spread
        combined = (_DENSITY_WEIGHT * standardized[:, _DENSITY] + standardized[:, _ERROR]) / (_DENSITY_WEIGHT + 1)
        if signals.shape[1] > _LOCAL_ERROR:
            return combined.maximum(standardized[:, _LOCAL_ERROR])
        return combined


class Reference(NamedTuple):
    """What new rows are measured by."""

    scale: Scale
    calibration: Calibration


class FittedSignals(Stored):
    """The signals of the fitted rows, which put those of any row on a common scale.

    Attributes:
        signals: `(N, S)`, with each row left out of its own density.
        held_out: `(N,)`, True for the rows that the encoder never trained on. They stand for new normal rows.
    """

    signals: Tensor
    held_out: Tensor

    _caches = ("_last_reference",)
    _last_reference: Cached[Reference]

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("signals", torch.empty(0, 0))
        self.register_buffer("held_out", torch.empty(0, dtype=torch.bool))

    def fit(self, signals: Tensor, held_out: Tensor) -> None:
        """Store the fitted rows' signals. If no row was held out, all of them count as held out."""
        if not held_out.any():
            held_out = torch.ones_like(held_out)
        self._assign(signals=signals, held_out=held_out.to(signals.device))

    def reference(self, signal: SignalName, may_hold_anomalies: bool, resolution: float) -> Reference:
        """Return the scale and the calibration that the held-out rows give to new ones."""

        def build() -> Reference:
            held_out = self.signals[self.held_out]
            scale = Scale.of(held_out, signal)
            return Reference(scale, Calibration(scale(held_out), may_hold_anomalies, resolution))

        return self._last_reference.get(build, [self.signals, self.held_out], (signal, may_hold_anomalies, resolution))

    def fitted_scores(self, signal: SignalName) -> Tensor:
        """Return the scores of all fitted rows.

        An autoencoder flatters the rows it trained on, so those are put on the scale by their own kind.
        """
        scores = Scale.of(self.signals[self.held_out], signal)(self.signals)
        trained = self.signals[~self.held_out]
        if len(trained):
            scores[~self.held_out] = Scale.of(trained, signal)(trained)
        return scores
