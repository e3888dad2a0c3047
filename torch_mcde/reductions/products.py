"""The Gaussian kernel as a matrix product, and products that keep float32's precision.

The user may have allowed TF32 or bfloat16. That setting belongs to the whole process, so changing it for a moment would
change other threads' results. It is only read. The CPU then multiplies in float64, at half the speed. A GPU, whose
float64 may be 64 times slower, multiplies parts of the numbers that TF32 holds exactly.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import without_autocast

SQUARED_DISTANCES = -2.0  # the scale at which a `GaussianProduct` gives those
TF32_DROPPED_BITS = 13  # of float32's 23 bits of mantissa


def norm_terms(points: Tensor, scale: float = 1.0) -> Tensor:
    """Return `-scale |p|² / 2`, the part of a `GaussianProduct` that each point settles alone."""
    return (points * points).sum(1) * (-scale / 2)


class GaussianProduct(NamedTuple):
    """The matrix of `-scale |x - y|² / 2`, as `scale x·y + x_terms + y_terms`.

    The error is a few roundings of `|x|²`, however near two points are, so the points should be near the origin.

    Examples:
        >>> y = torch.tensor([[0.0], [3.0]])
        >>> GaussianProduct.of(y, y, SQUARED_DISTANCES).matrix().tolist()
        [[0.0, 9.0], [9.0, 0.0]]
    """

    x: Tensor  # (M, D)
    y: Tensor  # (N, D)
    x_terms: Tensor  # (M,)
    y_terms: Tensor  # (N,)
    scale: float
    known: Tensor | None  # `Mask.known`. Each row then needs other norms of `y`, which take a second product.

    @staticmethod
    def of(x: Tensor, y: Tensor, scale: float = 1.0, known: Tensor | None = None) -> "GaussianProduct":
        x_terms = norm_terms(x, scale)
        if known is not None:
            return GaussianProduct(x, y, x_terms, y.new_zeros(len(y)), scale, known.to(x.dtype))
        return GaussianProduct(x, y, x_terms, x_terms if x is y else norm_terms(y, scale), scale, None)

    def weighted(self, log_w: Tensor) -> "GaussianProduct":
        """Add `(N,)` log weights to the columns."""
        return self._replace(y_terms=self.y_terms + log_w)

    def part(self, rows: slice, columns: slice = slice(None)) -> "GaussianProduct":
        x, y, x_terms, y_terms, scale, known = self
        known = None if known is None else known[rows]
        return GaussianProduct(x[rows], y[columns], x_terms[rows], y_terms[columns], scale, known)

    def relative(self) -> Tensor:
        """Return the matrix without `x_terms`, which change neither the order in a row nor its softmax."""
        terms = addmm(self.y_terms, self.x, self.y.T, self.scale)
        return terms if self.known is None else addmm(terms, self.known, self.y.square().T, -self.scale / 2)

    def matrix(self) -> Tensor:
        return self.relative().add_(self.x_terms[:, None])

    def factors(self, offset: float = 0.0) -> tuple[Tensor, Tensor]:
        """Append the terms to the points, so that `left @ right.T` is the matrix plus `offset`, in a single pass."""
        assert self.known is None
        x_terms = self.x_terms[:, None] + offset
        y_terms = self.y_terms[:, None]
        left = torch.cat([self.x * self.scale, x_terms, torch.ones_like(x_terms)], 1)
        return left, torch.cat([self.y, torch.ones_like(y_terms), y_terms], 1)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b` for a matrix `a`, and a matrix or a vector `b`."""
    if not may_be_rounded(a):
        return a @ b
    if b.ndim == 1:
        return (a * b).sum(1)
    if a.device.type == "cpu":
        return _matmul_in_float64(a, b)
    return matmul_by_parts(a, b)


def addmm(addend: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
    """Return `addend + alpha a @ b`."""
    if may_be_rounded(a):
        return torch.add(addend, matmul(a, b), alpha=alpha)
    return torch.addmm(addend, a, b, alpha=alpha)


def times_constant(a: Tensor, constant: Tensor) -> Tensor:
    """Return `matmul`, with derivatives in `a` that keep their precision too, also if they are taken under autocast."""
    if a.requires_grad and torch.is_grad_enabled():
        return _TimesConstant.apply(a, constant)
    return matmul(a, constant)


class _TimesConstant(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, constant: Tensor) -> Tensor:  # type: ignore[override]
        with without_autocast(a.device):
            return matmul(a, constant)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.constant = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        with without_autocast(grad.device):
            return times_constant(grad, ctx.constant.T), None


def matmul_by_parts(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b` from three TF32 products, the method known as 3xTF32. The fourth is below float32's rounding."""
    a_high = _round_to_tf32(a)
    b_high = _round_to_tf32(b)
    corrections = (a - a_high) @ b_high + a_high @ (b - b_high)
    return corrections.add_(a_high @ b_high)


def _matmul_in_float64(a: Tensor, b: Tensor) -> Tensor:
    return (a.double() @ b.double()).float()


def _round_to_tf32(values: Tensor) -> Tensor:
    last_place = 1 << TF32_DROPPED_BITS
    bits = values.view(torch.int32) + last_place // 2
    return bits.bitwise_and_(-last_place).view(torch.float32)


def may_be_rounded(factor: Tensor) -> bool:
    """Say whether a product with this factor could lose some of its precision."""
    if factor.dtype != torch.float32 or factor.is_mps:
        return False
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # the user set the precision for one library alone
        return True
