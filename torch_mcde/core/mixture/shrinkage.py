"""What keeps the covariance of a region with few rows from collapsing."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mcde.core.mixture.maps import resolutions
from torch_mcde.core.whitening import FLAT_WIDTH

DIAGONAL_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
_DEGREES_OF_FREEDOM = 4  # of the Student t by which a share is judged, so that no wild row decides
_RIDGE = 1e-10  # times a covariance's diagonal, so that rounding leaves it positive definite


@dataclass(frozen=True, eq=False)
class Prior:
    """Moves each region's covariance toward the pooled one at the region's own size, with the weight of D/4 + 2 rows.

    Attributes:
        floor: ``(D,)`` variances that are added to every region's: those of the rounding in columns that repeat values.
        diagonal_share: How far the pooled covariance is itself moved toward its diagonal.
        sizes_by_column: Whether a region has a size in each column. One size keeps linear relations among the columns.
        rounding: The relative precision in which a region's mean is stored. No region is narrower than that allows.
    """

    floor: Tensor
    diagonal_share: float
    sizes_by_column: bool
    rounding: float

    @staticmethod
    def of(u: Tensor, sizes_by_column: bool, rounding: float) -> "Prior":
        """Return the prior for distinct ``(N, D)`` rows, whose columns have typical deviations near one."""
        steps = resolutions(u)
        n_repeats = (u.sort(0).values.diff(dim=0) == 0).sum(0)
        floor = steps.square() / 12 * (n_repeats + 1) / len(u)
        varies = steps > 0
        return Prior(floor.where(varies, FLAT_WIDTH**2), _diagonal_share(u[:, varies]), sizes_by_column, rounding)

    def shrink(self, means: Tensor, covariances: Tensor, counts: Tensor) -> Tensor:
        """Return the shrunk ``(R, D, D)`` covariances of regions with these means and ``(R,)`` numbers of rows."""
        dim = len(self.floor)
        counts = counts[:, None]
        variances = covariances.diagonal(dim1=1, dim2=2)
        variances += self.floor + _RIDGE * variances + (8 * self.rounding * means).square()
        pooled = torch.tensordot(counts[:, 0] / counts.sum(), covariances, 1)
        pooled = pooled.lerp(pooled.diag().diag(), self.diagonal_share)

        if self.sizes_by_column:
            ratios = variances / pooled.diag()
            size = (counts * ratios.log().mean(1, keepdim=True).exp() + 1) / (counts + 1)
            factors = ((counts * ratios + 2 * size) / (counts + 2)).sqrt()
        else:
            precision = torch.cholesky_inverse(torch.linalg.cholesky(pooled))
            ratio = covariances.flatten(1) @ precision.reshape(-1, 1) / dim
            factors = ((counts * ratio + 1) / (counts + 1)).sqrt()

        prior_rows = dim / 4 + 2
        target = pooled * factors[:, :, None] * factors[:, None]
        return covariances.lerp_(target, (prior_rows / (counts + prior_rows))[:, :, None])


def _diagonal_share(u: Tensor) -> float:
    """Return the share that gives all rows' correlation matrix the best leave-one-out likelihood."""
    n, dim = u.shape
    z = (u - u.mean(0)) / u.std(0, correction=0)
    eigenvalues, axes = torch.linalg.eigh(z.T @ z / n)
    shares = u.new_tensor(DIAGONAL_SHARES)
    variances = (1 - shares) * eigenvalues.clamp_min(0)[:, None] + shares
    square_norms = (z @ axes).square() @ variances.reciprocal()

    # Taking a row out is an update of rank one.
    det_ratios = (1 - square_norms * (1 - shares) / (n - 1)).clamp_min(1e-300)
    held_out = square_norms / det_ratios * (n / (n - 1)) ** 2
    log_dets = variances.log().sum(0) + det_ratios.log()
    losses = log_dets + (_DEGREES_OF_FREEDOM + dim) * (held_out / _DEGREES_OF_FREEDOM).log1p()
    return DIAGONAL_SHARES[int(losses.mean(0).argmin())]
