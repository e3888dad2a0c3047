"""What a back end must compute."""

from typing import Protocol

from torch import Tensor

from torch_mcde.kernels import Metric
from torch_mcde.reductions.pairs import Pairs

# The channels of the result of `Backend.sums`.
VALUE = 0
DERIVATIVE = 1

FLOAT32_RADIUS_OF_DIFFERENCES = 500.0  # `Backend.float32_radius` where distances come from x - y, not from a product


def sum_channels(with_derivative: bool) -> int:
    """Return the number of channels in the result of `Backend.sums`."""
    return 2 if with_derivative else 1


class Backend(Protocol):
    """A module with these five functions. None of them holds an `M x N` matrix, or records gradients.

    `sums` and `gradients` visit only the rows in `pairs.share`, counted singly or in blocks as suits the back
    end, so that the results of all shares add up to the whole.
    """

    def float32_radius(self, pairs: Pairs) -> float:
        """Return how far from the origin a row may lie for float32 to give its sum to about 1e-4."""

    def sums(self, pairs: Pairs, shift: Tensor | None, with_derivative: bool) -> Tensor:
        """Return `Σ_j w_j K exp(-shift_i)` for each row. Terms under 1e-30 may be dropped.

        Args:
            pairs: The terms.
            shift: `(M,)`, or `None` for `pairs.default_shift()`. Symmetric pairs always come with `None`.
            with_derivative: Whether to sum `t dK/dt` too, in the place of `K`.

        Returns:
            `(M, 1)` sums in the channel `VALUE`, or `(M, 2)` with the channel `DERIVATIVE`.
        """

    def max_log_terms(self, pairs: Pairs) -> Tensor:
        """Return the `(M,)` values `max_j log(w_j K)`. The kernel has tails, and the pairs are not symmetric."""

    def gradients(self, pairs: Pairs, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradients of `Σ_i factor_i Σ_j w_j K exp(-shift_i)`: `(M, D)` in `x`, and `(N, D)` in `y`.

        For symmetric pairs only the total of the two counts.
        """

    def nearest(self, x: Tensor, y: Tensor, k: int, metric: Metric, skip: Tensor | None) -> Tensor:
        """Return the `(M, k)` indices of each row's nearest columns, the nearest first, leaving out `skip`."""
