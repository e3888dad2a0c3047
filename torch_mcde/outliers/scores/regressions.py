"""Least-squares regressions of each column on all others, kept where they predict it well.

`precision_matrix` and `known_residuals` serve tables and series alike. The rest is the choice that suits a table.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.inputs import to_float64, where_float64_is

TIGHT = 0.5  # of a column's deviation: its standard error, if the others predict it well
ROWS_PER_COLUMN = 10  # with fewer, a regression finds relations in noise
RIDGE = 1e-3  # of each variance, so that an exact relation still has a standard error
LEAST_INFLUENCE = 1.0  # in standard errors for each deviation; a gap in a column with less cannot break the relation


def precision_matrix(centred: Tensor, ridge: Tensor | float, correction: int = 0) -> Tensor:
    """Return the inverse covariance of ``(N, C)`` centred rows, which holds all their ridge regressions.

    Column k, divided by its k-th entry, maps a row to the residual of its k-th value on the others.
    """
    covariance = centred.T @ centred / (len(centred) - correction)
    covariance.diagonal().add_(ridge)
    return torch.linalg.inv(covariance)


def known_residuals(z: Tensor, gaps: Tensor, weights: Tensor, offsets: Tensor, needs: Tensor) -> Tensor:
    """Return the ``(M, K)`` residuals of ``(M, C)`` filled rows, with NaN for those that need one of the row's gaps."""
    is_unknown = gaps.to(z.dtype) @ needs.to(z.dtype) > 0
    return (z @ weights - offsets).masked_fill(is_unknown, math.nan)


class Regressions(NamedTuple):
    """The residual of each of K tightly related columns on all C, in its standard error.

    Attributes:
        weights: ``(C, K)``, from the columns to the residuals.
        needs: ``(C, K)``: 1 where a residual means nothing without that column, else 0.
        targets: ``(C, K)``: 1 for the column that is predicted, else 0.
        offsets: ``(1, K)``, to take off the residuals.
        heights: ``(1, K)``: the most that a *plain* relation adds to a score, and 0 for any other.
    """

    weights: Tensor
    needs: Tensor
    targets: Tensor
    offsets: Tensor
    heights: Tensor

    @staticmethod
    def unpack(packed: Tensor) -> "Regressions":
        """Undo ``torch.cat``."""
        count = packed.shape[0] // 3
        return Regressions(*to_float64(packed).split([count, count, count, 1, 1]))

    def select(self, mask: Tensor) -> "Regressions":
        """Return the regressions that a ``(K,)`` mask picks."""
        return Regressions(*(part[:, mask] for part in self))

    def residuals(self, z: Tensor, gaps: Tensor) -> Tensor:
        """Return the `known_residuals`, with 0 for the others. A row whose residual overflows is far out anyway."""
        residuals = known_residuals(z, gaps, self.weights, self.offsets, self.needs)
        return residuals.masked_fill(residuals.isnan(), 0)

    def largest_residuals(self, z: Tensor, gaps: Tensor) -> Tensor:
        """Return the ``(M,)`` largest absolute `residuals`."""
        return self.residuals(z, gaps).abs().amax(1)

    def predicted(self, z: Tensor, residuals: Tensor) -> Tensor:
        """Return the rows with each target replaced by what the other columns predict."""
        own_weights = (self.weights * self.targets).sum(0)
        return z - (residuals / own_weights) @ self.targets.T


class Fit(NamedTuple):
    """Regressions, with the leverage of each row that they were fitted to."""

    regressions: Regressions
    leverages: Tensor


def regress(z: Tensor, columns: list[int], ridge: float = RIDGE, rounding: Tensor | float = 0.0) -> Fit | None:
    """Regress each of these columns of ``(N, C)`` rows on the others. Return None if none is predicted well.

    No standard error is below the ``rounding`` of the values: one number, or one for each of the C columns.
    """
    rows = to_float64(where_float64_is(z))
    varying = [column for column in columns if bool((rows[:, column] != rows[0, column]).any())]
    if len(varying) < 2 or len(rows) < ROWS_PER_COLUMN * len(varying):
        return None
    deviations, means = torch.std_mean(rows[:, varying], dim=0, correction=0)
    scaled = (rows[:, varying] - means) / deviations

    rounding = torch.as_tensor(rounding, dtype=rows.dtype, device=rows.device).expand(rows.shape[1])[varying]
    precision = precision_matrix(scaled, ridge + (rounding / deviations).square())
    errors = precision.diagonal().rsqrt()
    is_tight = errors < TIGHT
    if not bool(is_tight.any()):
        return None

    influences = (precision * errors)[:, is_tight]
    weights, needs, targets = rows.new_zeros(3, rows.shape[1], influences.shape[1])
    weights[varying] = influences / deviations[:, None]
    needs[varying] = (influences.abs() > LEAST_INFLUENCE).to(rows.dtype)
    targets[varying] = is_tight.diag()[:, is_tight].to(rows.dtype)
    offsets = means[None] @ weights[varying]
    leverages = (1 + (scaled @ precision * scaled).sum(1)) / len(rows)

    parts = (weights, needs, targets, offsets, torch.zeros_like(offsets))
    regressions = Regressions(*(part.to(z.dtype).to(z.device) for part in parts))
    return Fit(regressions, leverages.to(z.dtype).to(z.device))
