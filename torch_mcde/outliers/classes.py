"""What class labels add to a score.

A normal row lies much nearer to the mean of some class than to the mean of all rows. The *class term* is the log ratio
of those two squared Mahalanobis distances: one under the classes' shared covariance, the other under that of all rows.
It is the relative Mahalanobis score (Ren and others, 2021), as a ratio where that is a difference.

The score and the class term are standardised and added. Then each class gets an offset, so that a diffuse class raises
no more false alarms than a tight one.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.core.preprocessing import extreme_rows
from torch_mcde.core.whitening import SHRINKAGE, shrink
from torch_mcde.density import FittedDensity
from torch_mcde.inputs import to_float64, where_float64_is
from torch_mcde.outliers.signals import robust_scale
from torch_mcde.reductions.products import SQUARED_DISTANCES, GaussianProduct

ClassName = int | float | str | bool

EVEN_RATE = 0.05  # the alarm rate at which the classes are evened out; a lower one has too few alarms to go by
ALARMS_FOR_UNIT_OFFSET = 5  # the prior: so many more alarms than its share earn a class an offset of one
_THRESHOLD_WIDTH = 0.25  # a row this near the threshold counts as part of an alarm
_OFFSET_STEPS = 30
_NEAR_ZERO = 1e-6  # of a squared distance in standard deviations
_VALUES_AT_A_TIME = 2**22


def read_classes(classes: Any, count: int) -> tuple[list[ClassName], Tensor]:
    """Return the distinct labels in rising order, and each of `count` rows' index among them."""
    # As objects, or else NumPy makes texts of the numbers and the gaps in a list that has a text.
    labels = np.asarray(classes.tolist() if isinstance(classes, Tensor) else classes, dtype=object)
    if labels.shape not in ((count,), (count, 1)):
        raise ValueError(f"classes must have one label for each of the {count:,} rows (got the shape {labels.shape}).")
    cells = [cell.item() if isinstance(cell, np.generic | np.ndarray | Tensor) else cell for cell in labels.flat]
    for row, cell in enumerate(cells):
        if not isinstance(cell, int | str) and not (isinstance(cell, float) and cell.is_integer()):
            raise ValueError(f"A class must be a whole number or a text, but that of row {row} is {cell!r}.")
    names = sorted(set(cells), key=lambda name: (isinstance(name, str), name))
    index_of = {name: index for index, name in enumerate(names)}
    return names, torch.tensor([index_of[cell] for cell in cells], device="cpu")


class _Distances(NamedTuple):
    to_classes: Tensor  # (M, C), squared
    to_all: Tensor  # (M,), squared

    def term_and_class(self) -> tuple[Tensor, Tensor]:
        least, nearest = self.to_classes.min(1)
        return (least.clamp_min(0) + _NEAR_ZERO).log() - (self.to_all + _NEAR_ZERO).log(), nearest


@dataclass(frozen=True)
class ClassModel:
    """The classes' means, in coordinates that whiten both covariances: the shared one, and that of all rows.

    Attributes:
        center: `(D,)`, the mean of all rows.
        whitening: `(D, D)`. It makes the shared covariance the identity, and that of all rows diagonal.
        variances: `(D,)`, that diagonal.
        means: `(C, D)`, whitened.
        absent: `(C,)`, infinite for a class of which no row is stored, and else zero.
        medians: `(2,)`, of the fitted rows' scores and class terms.
        spreads: `(2,)`, likewise.
        offsets: `(C,)`, which the score of a row loses by its nearest class.
    """

    center: Tensor
    whitening: Tensor
    variances: Tensor
    means: Tensor
    absent: Tensor
    medians: Tensor
    spreads: Tensor
    offsets: Tensor

    @staticmethod
    def fit(density: FittedDensity, classes: Tensor, count: int, scores: Tensor) -> tuple["ClassModel", Tensor]:
        """Return the model of a density's points, and their new scores, each left out of its own.

        Args:
            density: Its points without weight take no part.
            classes: `(N,)`, the index of each point's class.
            count: The number of classes.
            scores: `(N,)`, the points' scores without the classes.
        """
        x = to_float64(density.points)
        takes_part = (density.point_set.weights > 0) & ~extreme_rows(x)
        sizes = to_float64(torch.bincount(classes[takes_part], minlength=count))
        geometry = _geometry(x[takes_part], classes[takes_part], sizes, to_float64(density.coordinates.scale))
        no_scale = {"medians": x.new_zeros(2), "spreads": x.new_ones(2), "offsets": x.new_zeros(count)}
        unscaled = ClassModel(**geometry, **no_scale)

        height = max(1, _VALUES_AT_A_TIME // max(count, x.shape[1]))
        batches = zip(x.split(height), classes.split(height), takes_part.split(height), strict=True)
        results = [unscaled.distances_left_out(*batch, sizes).term_and_class() for batch in batches]
        terms, nearest = (torch.cat(parts) for parts in zip(*results, strict=True))

        signals = torch.stack([to_float64(scores), terms], dim=1)
        medians, spreads = robust_scale(signals[takes_part])
        joined = ((signals - medians) / spreads).sum(1)
        offsets, own_effects = _even_offsets(joined, classes, nearest, takes_part, count)
        model = ClassModel(**geometry, medians=medians, spreads=spreads, offsets=offsets)
        return model, joined - offsets[nearest] + own_effects

    def join(self, scores: Tensor, x: Tensor) -> Tensor:
        """Return the scores of `(M, D)` new rows, from those that they have without the classes."""
        terms, nearest = self._distances(self._whitened(x)).term_and_class()
        signals = torch.stack([to_float64(scores), terms], dim=1)
        return ((signals - self.medians) / self.spreads).sum(1) - self.offsets[nearest]

    def nearest(self, x: Tensor) -> Tensor:
        """Return the index of the nearest class of each row."""
        return self._distances(self._whitened(x)).term_and_class()[1]

    def distances_left_out(self, x: Tensor, classes: Tensor, takes_part: Tensor, sizes: Tensor) -> _Distances:
        """Return the distances of fitted rows as the other rows would measure them, by the Sherman-Morrison formula."""
        z = self._whitened(x)
        to_classes, to_all = self._distances(z)
        rows = torch.arange(len(z), device=z.device)
        total = sizes.sum()
        own_size = sizes[classes]

        # Without the row, the mean of its class is farther off by this factor.
        stretch = torch.where(takes_part & (own_size > 1), own_size / (own_size - 1).clamp_min(1), 1.0)
        residual = z - self.means[classes]
        own_square = residual.square().sum(1)
        products = (residual * z).sum(1, keepdim=True) - residual @ self.means.T
        to_classes[rows, classes] = stretch.square() * own_square
        products[rows, classes] = stretch * own_square

        share = (1 - SHRINKAGE) * takes_part / total  # of the row in a covariance
        growth = share * stretch / (1 - share * stretch * own_square).clamp_min(1e-3)
        to_classes += growth[:, None] * products.square()
        is_alone = own_size <= takes_part.to(own_size)
        to_classes[rows[is_alone], classes[is_alone]] = math.inf

        stretch = torch.where(takes_part, total / (total - 1), 1.0)
        return _Distances(to_classes, stretch.square() * to_all / (1 - share * stretch * to_all).clamp_min(1e-3))

    def _whitened(self, x: Tensor) -> Tensor:
        return (to_float64(x) - self.center) @ self.whitening

    def _distances(self, z: Tensor) -> _Distances:
        product = GaussianProduct.of(z, self.means, SQUARED_DISTANCES).weighted(self.absent)
        return _Distances(product.matrix(), (z.square() / self.variances).sum(1))

    # As one tensor, which the scorer saves

    def pack(self) -> Tensor:
        return torch.cat([getattr(self, field.name).flatten() for field in fields(self)])

    @staticmethod
    def unpack(packed: Tensor, count: int, dim: int) -> "ClassModel":
        shapes = [(dim,), (dim, dim), (dim,), (count, dim), (count,), (2,), (2,), (count,)]
        parts = to_float64(packed).split([math.prod(shape) for shape in shapes])
        return ClassModel(*(part.view(shape) for part, shape in zip(parts, shapes, strict=True)))


def _geometry(x: Tensor, classes: Tensor, sizes: Tensor, scale: Tensor) -> dict[str, Tensor]:
    """Return the first five fields of a `ClassModel`. The covariances are shrunk in units of `scale`."""
    center = x.mean(0)
    x = (x - center) / scale
    means = x.new_zeros(len(sizes), x.shape[1]).index_add_(0, classes, x) / sizes.clamp_min(1)[:, None]
    residuals = x - means[classes]
    shared = where_float64_is(residuals.T @ residuals / len(x))
    overall = shared + where_float64_is((means.T * sizes) @ means / len(x))
    if not float(shared.trace()) > 1e-12 * float(overall.trace()):  # as with one row of each class
        shared = overall

    root = torch.linalg.cholesky(shrink(to_float64(shared), SHRINKAGE))
    inverse_root = torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)
    variances, axes = torch.linalg.eigh(inverse_root @ shrink(to_float64(overall), SHRINKAGE) @ inverse_root.T)
    whitening = (inverse_root.T @ axes).to(x)
    return {
        "center": center,
        "whitening": whitening / scale[:, None],
        "variances": variances.to(x),
        "means": means @ whitening,
        "absent": torch.zeros_like(sizes).masked_fill(sizes == 0, math.inf),
    }


def _even_offsets(
    scores: Tensor, classes: Tensor, nearest: Tensor, takes_part: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Find the offsets under which each class has its share of the alarms, as far as its rows can tell.

    A new row's class is unknown, so an offset goes by the nearest class, while the alarms count by the true one.

    Returns:
        The `(C,)` offsets, and by how much each row has raised its own.
    """

    def by_class(values: Tensor) -> Tensor:
        return values.new_zeros(count).index_add_(0, classes[takes_part], values[takes_part])

    offsets = scores.new_zeros(count)
    for _ in range(_OFFSET_STEPS):  # Newton's, halved
        shifted = scores - offsets[nearest]
        threshold = shifted[takes_part].sort().values[int((1 - EVEN_RATE) * (int(takes_part.sum()) - 1))]
        alarms = ((shifted - threshold) / _THRESHOLD_WIDTH).sigmoid()
        excess = alarms - alarms[takes_part].mean()
        slopes = by_class(alarms * (1 - alarms)) / _THRESHOLD_WIDTH + ALARMS_FOR_UNIT_OFFSET
        offsets += ((by_class(excess) - ALARMS_FOR_UNIT_OFFSET * offsets) / slopes / 2).clamp(-0.5, 0.5)
    return offsets, (takes_part & (nearest == classes)) * excess / slopes[classes]
