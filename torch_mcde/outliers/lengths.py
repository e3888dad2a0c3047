"""How much the length of a row counts.

In most embeddings the direction holds the meaning, and the length varies by so much that it hides it. But in other wide
rows the length may be the only sign of an anomaly. So lengths are not dropped, but damped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import lower_median, to_float64, values_are_readable

USUAL_DEVIATIONS = 4  # from the typical length
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution


class LengthScaling(NamedTuple):
    """Divides a row by `(its length / typical) ** power`. A power of 0 leaves it, and one of 1 drops its length.

    Beyond `reach` times the typical length, or below it by that factor, the rest of a length counts in full.
    """

    power: float
    typical: float
    reach: float | None

    @staticmethod
    def damping(x: Tensor) -> "LengthScaling":
        """Return a scaling that leaves of the lengths only the share of their variance that Gaussian noise has too."""
        log_lengths = _lengths(x).log()
        log_typical = lower_median(log_lengths)
        spread = _MAD_TO_DEVIATION * float(lower_median((log_lengths - log_typical).abs()))
        spread_of_noise = 1 / math.sqrt(2 * x.shape[1])
        if not spread_of_noise < spread < math.inf:  # also where half of the rows are zero
            return UNSCALED
        power = 1 - (spread_of_noise / spread) ** 2
        return LengthScaling(power, float(log_typical.exp()), reach=math.exp(min(USUAL_DEVIATIONS * spread, 50)))

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.power == 0 else (x / self.divisors(x)).to(x.dtype)

    def divisors(self, x: Tensor) -> Tensor:
        """Return the `(M, 1)` numbers that `(M, D)` rows are divided by."""
        if self.power == 0:
            return torch.ones_like(x[:, :1])
        lengths = _lengths(x)
        if self.reach is not None:
            return (lengths / self.typical).clamp(1 / self.reach, self.reach) ** self.power
        if values_are_readable() and not bool(lengths.all()):
            raise ValueError(f'Row {int(lengths.argmin())} is zero, so it has no direction for geometry="cosine".')
        return lengths


UNSCALED = LengthScaling(power=0.0, typical=1.0, reach=None)
UNIT_LENGTH = LengthScaling(power=1.0, typical=1.0, reach=None)


def _lengths(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(to_float64(x), dim=1, keepdim=True)
