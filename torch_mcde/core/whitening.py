"""Linear maps that make a covariance the identity."""

import math

import torch
from torch import Tensor

from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer

FLAT_WIDTH = 1e-3  # of the density across a direction without spread, relative to the columns' spread
SHRINKAGE = 0.3  # the share by which a covariance that few rows estimate is moved toward the identity


def shrink(covariance: Tensor, share: float) -> Tensor:
    """Move a covariance toward the multiple of the identity that has its trace."""
    return (1 - share) * covariance + torch.diag(share * covariance.diagonal().mean().expand(len(covariance)))


def whitening(covariance: Tensor, rounding: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
    """Return the whitening for variances near one, the mask of its flat directions and its log determinant."""
    (values, vectors), dim = torch.linalg.eigh(covariance), len(covariance)
    flat = values < min(1e-7, dim * max(1e-14, 4 * rounding**2))
    factors = values.where(~flat, FLAT_WIDTH**2).rsqrt()
    if bool(flat.any()):
        vectors = vectors * (torch.linspace(1, 2, dim, device=flat.device).exp().to(vectors) @ vectors).sign()
        return vectors * factors, flat, factors.log().sum()
    return vectors * factors @ vectors.T, flat, factors.log().sum()  # the form that stays nearest the columns


def local_whitening(z: Tensor) -> Tensor:
    """Return a map for distinct, whitened rows under which the chain's steps are round.

    The covariance of the steps is the EM update of a full bandwidth matrix under the leave-one-out likelihood.
    It is read off the gradient in the points, and shrunk by as much as the rows are few.
    """
    z = z[:: math.ceil(len(z) / 4096)]
    (n, dim), reducer = z.shape, Reducer(RadialKernel(), "torch", torch.float32)
    identity = torch.eye(dim, dtype=z.dtype, device=z.device)
    covariance = identity * n ** (-2 / (dim + 4))
    for _ in range(7):
        root = torch.linalg.cholesky(covariance)
        with torch.enable_grad():
            u = torch.linalg.solve_triangular(root, z.T, upper=False).T.requires_grad_()
            slope = torch.autograd.grad(reducer.log_sum(None, u, z.new_zeros(()), z.new_zeros(n)).mean(), u)[0]
        steps = root @ -(u.T @ slope) @ root.T
        covariance = shrink((steps + steps.T) / 2, min(1.0, max(0.01, 2 * dim / n)))
    matrix = whitening(covariance / covariance.diagonal().mean())[0]
    return matrix / matrix.square().sum(0).mean().sqrt()
