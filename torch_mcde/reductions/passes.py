"""The two passes that run on a back end: the log sums, and their gradients. They take plain tensors."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import stable
from torch_mcde.reductions.backends.choice import choose
from torch_mcde.reductions.pairs import Pairs, ScaledPoints

# The places in `Terms` of the tensors that have gradients.
X = 0
Y = 1
LOG_H = 2


class Terms(NamedTuple):
    """The tensors that `Reducer.log_sum` is given, with no weight above 1."""

    x: Tensor | None
    y: Tensor
    log_h: Tensor
    log_w: Tensor
    skip: Tensor | None


@dataclass
class Memo:
    """The last result of one `Reducer.log_sum`. Its owner vouches that only the bandwidth changes."""

    log_h: list[float] = field(default_factory=list)
    result: stable.LogSums | None = None


@dataclass(frozen=True)
class Passes:
    """Runs the passes of one sum.

    Attributes:
        kernel: The kernel and its metric.
        backend: A `BackendName`.
        dtype: The precision that the caller needs.
        memo: Where the log sums are kept, if anywhere.
        checks_points: Whether to refuse points that are not finite, for a caller that could not read them.
        scaled: Where the scaled points are kept, if anywhere.
    """

    kernel: RadialKernel
    backend: str
    dtype: torch.dtype
    memo: Memo | None = None
    checks_points: bool = False
    scaled: ScaledPoints | None = None

    def log_sums(self, terms: Terms, with_derivative: bool) -> list[Tensor]:
        """Return the `(M,)` log sums, followed by their derivatives in a scalar `log h` if those are at hand.

        They are if `with_derivative` is set, unless the memo was filled by a call that needed none.
        """
        log_h = terms.log_h.reshape(-1).tolist()
        if self.checks_points:
            _check_finite(terms)
        if not all(math.isfinite(value) for value in log_h):
            raise ValueError(f"log_bandwidth is not finite ({log_h}). Lower the learning rate.")

        if self.memo is not None and self.memo.result is not None and self.memo.log_h == log_h:
            result = self.memo.result
        else:
            result = self._sum_and_remember(terms, with_derivative)
        outputs = [result.log_sum, result.derivative]
        return [output.clone() for output in outputs if output is not None]  # autograd marks what it is handed

    def gradients(
        self, terms: Terms, grad: Tensor, log_sum: Tensor, derivative: Tensor | None, wanted: list[int]
    ) -> list[Tensor]:
        """Return the gradients of `Σ_i grad_i log_sum_i` in the `wanted` ones of `X`, `Y` and `LOG_H`."""
        grad = grad.masked_fill(log_sum == -math.inf, 0)
        if wanted == [LOG_H] and terms.log_h.ndim == 0:
            if derivative is None:
                derivative = self._sum_and_remember(terms, with_derivative=True).derivative
            assert derivative is not None
            return [(grad * derivative).sum()]

        pairs = Pairs.from_points(*terms, self.kernel, self.scaled)
        backend = choose(self.backend, pairs.x, pairs.y, self.kernel)
        grad_scaled_x, grad_scaled_y = stable.gradients(backend, pairs, self.dtype, log_sum, grad)
        bandwidth = terms.log_h.exp()

        gradients = []
        if X in wanted:
            gradients.append(grad_scaled_x / bandwidth)
        if Y in wanted and terms.x is None:  # y stood on both sides
            gradients.append((grad_scaled_x + grad_scaled_y) / bandwidth)
        elif Y in wanted:
            gradients.append(grad_scaled_y / bandwidth)
        if LOG_H in wanted and derivative is not None:
            gradients.append((grad * derivative).sum())
        elif LOG_H in wanted:  # by the chain rule through x / h and y / h
            per_dimension = (grad_scaled_x * pairs.x).sum(0) + (grad_scaled_y * pairs.y).sum(0)
            gradients.append(-per_dimension.sum_to_size(terms.log_h.shape))
        return gradients

    def _sum_and_remember(self, terms: Terms, with_derivative: bool) -> stable.LogSums:
        pairs = Pairs.from_points(*terms, self.kernel, self.scaled)
        backend = choose(self.backend, pairs.x, pairs.y, self.kernel)
        result = stable.log_sums(backend, pairs, self.dtype, with_derivative)
        if self.memo is not None:
            self.memo.log_h = terms.log_h.reshape(-1).tolist()
            self.memo.result = result
        return result


def _check_finite(terms: Terms) -> None:
    for points in (terms.y, terms.x):
        if points is not None and not bool(points.isfinite().all()):
            raise ValueError("The points and queries must be finite, but have NaN or an infinite value.")
    if not bool(terms.log_h.isfinite().all()):
        raise ValueError(f"The bandwidth must be positive and finite, but its log is {terms.log_h.tolist()}.")
