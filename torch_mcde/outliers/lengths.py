"""How much the length of a row counts.

In most embeddings the direction holds the meaning, and the length varies by so much that it hides it. But in other wide
rows the length may be the only sign of an anomaly. So lengths are not dropped, but damped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import lower_median, to_float64, values_are_readable

_MAD_TO_DEVIATION = 1.4826  # for a normal distribution


class LengthScaling(NamedTuple):
    """Divides a row by `(its length / typical) ** power`. A power of 0 leaves it, and one of 1 drops its length."""

    power: float
    typical: float

    @staticmethod
    def damping(x: Tensor) -> "LengthScaling":
        """Return the scaling under which the lengths of `(N, D)` rows vary no more than those of Gaussian noise."""
        log_lengths = _lengths(x).log()
        log_typical = lower_median(log_lengths)
        spread = _MAD_TO_DEVIATION * float(lower_median((log_lengths - log_typical).abs()))
        spread_of_noise = 1 / math.sqrt(2 * x.shape[1])
        if not spread_of_noise < spread < math.inf:  # also where half of the rows are zero
            return UNSCALED
        return LengthScaling(1 - spread_of_noise / spread, float(log_typical.exp()))

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.power == 0 else (x / self.divisors(x)).to(x.dtype)

    def divisors(self, x: Tensor) -> Tensor:
        """Return the `(M, 1)` numbers that `(M, D)` rows are divided by."""
        if self.power == 0:
            return torch.ones_like(x[:, :1])
        lengths = _lengths(x)
        if self.power < 1:
            return (lengths.where(lengths > 0, self.typical) / self.typical) ** self.power  # a zero row stays zero
        if values_are_readable() and not bool(lengths.all()):
            raise ValueError(f'Row {int(lengths.argmin())} is zero, so it has no direction for geometry="cosine".')
        return lengths


UNSCALED = LengthScaling(power=0.0, typical=1.0)
UNIT_LENGTH = LengthScaling(power=1.0, typical=1.0)


def _lengths(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(to_float64(x), dim=1, keepdim=True)
