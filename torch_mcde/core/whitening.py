"""Linear maps that make a covariance the identity."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import sample_rows
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer

FLAT_WIDTH = 1e-3  # of the density across a direction without spread, relative to the columns' spread
EXACT_WIDTH = 1e-12  # of a constant column for an anomaly score: in whatever unit, any other value is far out
SHRINKAGE = 0.3  # the share by which a covariance that few rows estimate is moved toward the identity
EMBEDDING_SHRINKAGE = 0.9  # a stronger whitening would shrink the very directions that tell classes apart

_LOCAL_ROWS = 4096  # at most, in the search for a local whitening
_LOCAL_STEPS = 7


class Whitening(NamedTuple):
    """Rows times ``matrix`` have unit covariance, except in the ``flat`` coordinates, where they do not vary."""

    matrix: Tensor
    flat: Tensor
    log_det: Tensor


def shrink(covariance: Tensor, share: float) -> Tensor:
    """Move a covariance toward the multiple of the identity that has its trace."""
    mean_variance = covariance.diagonal().mean()
    return (1 - share) * covariance + torch.diag(share * mean_variance.expand(len(covariance)))


def whitening(covariance: Tensor, rounding: float = 0.0) -> Whitening:
    """Return the whitening of a covariance whose variances are near one.

    Args:
        covariance: ``(D, D)``.
        rounding: The error of one value. A direction with no more spread than that is flat.
    """
    dim = len(covariance)
    variances, axes = torch.linalg.eigh(covariance)
    noise_floor = min(1e-7, dim * max(1e-14, 4 * rounding**2))
    flat = variances < noise_floor
    factors = variances.where(~flat, FLAT_WIDTH**2).rsqrt()
    log_det = factors.log().sum()
    if not bool(flat.any()):
        return Whitening(axes * factors @ axes.T, flat, log_det)  # ZCA, the form that stays nearest the columns

    # PCA keeps the flat directions apart. Its axes get signs that do not depend on the solver.
    generic_direction = torch.linspace(1, 2, dim, device=axes.device).exp().to(axes)
    axes = axes * (generic_direction @ axes).sign()
    return Whitening(axes * factors, flat, log_det)


def local_whitening(z: Tensor) -> Tensor:
    """Return a ``(D, D)`` map for distinct, whitened rows under which the chain's steps are round.

    The covariance of the steps is the EM update of a full bandwidth matrix under the leave-one-out likelihood.
    The search starts from Scott's rule, and shrinks each update by as much as the rows are few.
    """
    z = sample_rows(z, _LOCAL_ROWS)
    n, dim = z.shape
    shrinkage = min(1.0, max(0.01, 2 * dim / n))
    covariance = torch.eye(dim, dtype=z.dtype, device=z.device) * n ** (-2 / (dim + 4))
    for _ in range(_LOCAL_STEPS):
        covariance = shrink(_covariance_of_steps(z, covariance), shrinkage)

    matrix = whitening(covariance / covariance.diagonal().mean()).matrix
    mean_variance_after = matrix.square().sum(0).mean()
    return matrix / mean_variance_after.sqrt()


def _covariance_of_steps(z: Tensor, kernel_covariance: Tensor) -> Tensor:
    """Return the covariance of the chain's steps under a Gaussian kernel, read off the gradient in the points."""
    reducer = Reducer(RadialKernel(), "torch", torch.float32)
    root = torch.linalg.cholesky(kernel_covariance)
    with torch.enable_grad():
        u = torch.linalg.solve_triangular(root, z.T, upper=False).T.requires_grad_()
        log_likelihood = reducer.log_sum(None, u, z.new_zeros(()), z.new_zeros(len(z))).mean()
        (gradient,) = torch.autograd.grad(log_likelihood, u)
    covariance = root @ -(u.T @ gradient) @ root.T
    return (covariance + covariance.T) / 2
