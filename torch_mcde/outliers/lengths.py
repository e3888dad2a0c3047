"""How much the length of a row counts.

In most embeddings the direction holds the meaning, and the length varies by so much that it hides it. But in other wide
rows the length may be the only sign of an anomaly. So lengths are not dropped, but damped.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import lower_median, to_float64, values_are_readable

USUAL_DEVIATIONS = 4  # from the typical length
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution


class LengthScaling(NamedTuple):
    """Divides a row by `(its length / typical) ** power`. A power of 0 leaves it, and one of 1 drops its length.

    Beyond `reach` times the typical length, or below it by that factor, the rest of a length counts in full.
    The `spared` columns, which were constant in the fit, are no part of a length, and are not divided.
    """

    power: float
    typical: float
    reach: float | None
    spared: Sequence[int] = ()

    @staticmethod
    def damping(x: Tensor) -> "LengthScaling":
        """Return a scaling that leaves of the lengths only the share of their variance that Gaussian noise has too."""
        spared = (x == x[0]).all(0).nonzero()[:, 0].tolist()
        log_lengths = _lengths(x, spared).log()
        log_typical = lower_median(log_lengths)
        spread = _MAD_TO_DEVIATION * float(lower_median((log_lengths - log_typical).abs()))
        spread_of_noise = 1 / math.sqrt(2 * max(x.shape[1] - len(spared), 1))
        if not spread_of_noise < spread < math.inf:  # also where half of the rows are zero
            return UNSCALED
        power = 1 - (spread_of_noise / spread) ** 2
        return LengthScaling(power, float(log_typical.exp()), math.exp(min(USUAL_DEVIATIONS * spread, 50)), spared)

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.power == 0 else (x / self.divisors(x)).to(x.dtype)

    def divisors(self, x: Tensor) -> Tensor:
        """Return the numbers that `(M, D)` rows are divided by: `(M, 1)`, or `(M, D)` if columns are spared."""
        if self.power == 0:
            return torch.ones_like(x[:, :1])
        lengths = _lengths(x, self.spared)
        if self.reach is not None:
            divisors = (lengths / self.typical).clamp(1 / self.reach, self.reach) ** self.power
            return _filled(divisors.expand_as(x), self.spared, 1.0) if self.spared else divisors
        if values_are_readable() and not bool(lengths.all()):
            raise ValueError(f'Row {int(lengths.argmin())} is zero, so it has no direction for geometry="cosine".')
        return lengths


UNSCALED = LengthScaling(power=0.0, typical=1.0, reach=None)
UNIT_LENGTH = LengthScaling(power=1.0, typical=1.0, reach=None)


def _lengths(x: Tensor, spared: Sequence[int]) -> Tensor:
    counted = _filled(x, spared, 0.0) if spared else x
    return torch.linalg.vector_norm(to_float64(counted), dim=1, keepdim=True)


def _filled(x: Tensor, columns: Sequence[int], value: float) -> Tensor:
    return x.index_fill(1, torch.tensor(columns, device=x.device), value)
