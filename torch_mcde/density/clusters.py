"""`ChainClusters`: clusters from the chain's stationary vector."""

import math
from typing import Literal, Self, get_args

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.core.basins import basins
from torch_mcde.core.chain import Chain
from torch_mcde.core.ranges import tame_range
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.inputs import Data, eager, to_float64
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import BackendName, Reducer
from torch_mcde.state import NotFittedError, Stored

ScalingName = Literal["range", "none"]

MAX_POINTS = 20_000
_WILD_RANGES = 3  # a value this many central ranges out would crush the rest of its column


class ChainClusters(Stored):
    """Clusters as the basins of the chain's stationary vector π, with no number of clusters given.

    Each row climbs to a peak of π. A peak is a cluster of its own if ``√2 (√n_peak - √n_saddle) > significance``,
    where ``n`` counts the rows in a kernel's reach, and the saddle is the highest pass to a higher peak.

    Args:
        significance: In standard errors. A higher one gives fewer clusters.
        scaling: ``"range"`` divides each column by its range. ``"none"`` suits columns that share a unit.
        backend: What computes the sums over pairs.
        seed: Seeds the choice of 20,000 rows, where there are more. The others are labelled like new rows.

    Attributes:
        labels: The ``(N,)`` clusters of the fitted rows. Cluster 0 is the largest, and every row is in one.

    Examples:
        >>> x = torch.cat([torch.randn(200, 2), torch.randn(100, 2) + 9])
        >>> clusters = ChainClusters().fit(x)
        >>> clusters.labels.bincount().tolist(), clusters.predict([[0.0, 1.0], [9.0, 8.0]]).tolist()
        ([200, 100], [0, 1])
    """

    _saved = ("significance", "scaling", "seed", "column_names")

    points: Tensor  # the distinct rows that the basins were found on
    point_labels: Tensor
    center: Tensor
    scale: Tensor
    labels: Tensor

    def __init__(
        self, *, significance: float = 2.0, scaling: ScalingName = "range", backend: BackendName = "auto", seed: int = 0
    ) -> None:
        super().__init__()
        inputs.check_choice("scaling", scaling, get_args(ScalingName))
        inputs.check_choice("backend", backend, get_args(BackendName))
        self.significance = inputs.check_positive("significance", significance)
        self.scaling = scaling
        self.backend = backend
        self.seed = inputs.check_count("seed", seed, 0)
        self.column_names: list[str] = []
        for name in ("points", "point_labels", "center", "scale", "labels"):
            self.register_buffer(name, torch.empty(0))

    @property
    def is_fitted(self) -> bool:
        """Whether there are clusters, from `fit` or a loaded state."""
        return self.points.numel() > 0

    @property
    def n_clusters(self) -> int:
        """The number of clusters that were found."""
        self._require_fit()
        return int(self.labels.max()) + 1

    @eager
    @torch.no_grad()
    def fit(self, x: Data) -> Self:
        """Find the clusters of ``(N, D)`` or ``(N,)`` rows, or of a data frame of numbers, and return the module."""
        inputs.refuse_transforms("fit")
        x, column_names = numbers_by_name(x)
        rows = inputs.as_rows(x, "x", self.points.device).detach()
        sample = inputs.sample_rows(rows, MAX_POINTS, self.seed)

        center = inputs.lower_median(sample)
        scale = _ranges(sample) if self.scaling == "range" else torch.ones_like(center)
        z = _scaled(sample, center, scale)
        reducer = Reducer(RadialKernel(), self.backend, rows.dtype)
        chain = Chain(z, z.new_full((len(z),), -math.log(len(z))), reducer, groups=inputs.group_rows(z))
        distinct = chain.distinct_rows
        peaks = basins(chain, self.significance)
        _, point_labels = torch.as_tensor(peaks, device=rows.device).unique(return_inverse=True)

        labels = point_labels[reducer.nearest(_scaled(rows, center, scale), z[distinct], 1)[:, 0]]
        by_size = labels.bincount(minlength=len(distinct)).argsort(descending=True, stable=True).argsort()
        self._assign(
            points=sample[distinct],
            point_labels=by_size[point_labels],
            center=center,
            scale=scale,
            labels=by_size[labels],
        )
        self.column_names = column_names
        return self

    def forward(self, q: Data) -> Tensor:
        """Calling the module gives `predict`."""
        return self.predict(q)

    @eager
    @torch.no_grad()
    def predict(self, q: Data) -> Tensor:
        """Return the ``(...)`` clusters of ``(..., D)`` rows: for each, that of the nearest fitted row."""
        self._require_fit()
        q, _ = numbers_by_name(q, self.column_names)
        rows, shape = inputs.as_queries(q, self.points)
        reducer = Reducer(RadialKernel(), self.backend, self.points.dtype)
        z, points = (_scaled(part, self.center, self.scale) for part in (rows, self.points))
        return self.point_labels[reducer.nearest(z, points, 1)[:, 0]].reshape(shape)

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise NotFittedError.of(self)


def _scaled(x: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    return (to_float64(x) - center) / scale


def _ranges(x: Tensor) -> Tensor:
    """Return each column's range, which unlike its deviation does not blow up a column that is mostly one value."""
    low, high = tame_range(x, _WILD_RANGES)
    return (high - low).where(high > low, 1.0)
