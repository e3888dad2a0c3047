"""`MCDEDensity` and `OutlierScorer` as scikit-learn estimators, on NumPy arrays."""

import copy
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, DensityMixin, OutlierMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from torch_mcde.density import MCDEDensity
from torch_mcde.inputs import Data, check_share, group_rows
from torch_mcde.outliers import OutlierScorer

__all__ = ["DensityEstimator", "OutlierDetector"]

_FLOATS = [np.float64, np.float32]


def _seed(random_state: Any) -> int:
    return random_state if isinstance(random_state, int) else int(check_random_state(random_state).randint(2**31 - 1))


class DensityEstimator(DensityMixin, BaseEstimator):
    """The options are those of `MCDEDensity`, with ``random_state`` for its seed.

    After `fit`, ``density_`` is the module, and ``bandwidth_`` its bandwidth.
    """

    def __init__(
        self,
        *,
        bandwidth: str | float = "nll",
        kernel: str = "gaussian",
        metric: str = "euclidean",
        movement_bias: float = 1.0,
        interpolation: str = "smooth",
        preprocess: str = "whiten",
        backend: str = "auto",
        sharpness: str | float = "auto",
        per_dimension: bool = False,
        bounds: Any = None,
        boundary: str = "reflect",
        n_samples: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.bandwidth, self.kernel, self.metric, self.movement_bias = bandwidth, kernel, metric, movement_bias
        self.interpolation, self.preprocess, self.backend = interpolation, preprocess, backend
        self.sharpness, self.per_dimension, self.bounds, self.boundary = sharpness, per_dimension, bounds, boundary
        self.n_samples, self.random_state = n_samples, random_state

    def fit(self, X: Data, y: None = None, sample_weight: Data | None = None) -> Self:
        options = self.get_params()
        density = MCDEDensity(seed=_seed(options.pop("random_state")), **options).requires_grad_(False)
        self.density_ = density.fit(validate_data(self, X, dtype=_FLOATS, ensure_min_samples=3), weights=sample_weight)
        self.bandwidth_ = density.bandwidth.numpy()[()]
        return self

    def score_samples(self, X: Data) -> np.ndarray:
        """Return the log density of each row."""
        check_is_fitted(self)
        return self.density_.log_prob(validate_data(self, X, dtype=_FLOATS, reset=False)).numpy()

    def score(self, X: Data, y: None = None) -> float:
        """Return the total log-likelihood."""
        return float(self.score_samples(X).sum(dtype=np.float64))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return self.density_.sample(n_samples, generator=torch.Generator().manual_seed(_seed(random_state))).numpy()


class OutlierDetector(OutlierMixin, BaseEstimator):
    """The options are those of `OutlierScorer`; ``contamination`` is the share of the fitted rows to flag.

    Lower scores are more anomalous, and `predict` gives -1 for an outlier. A row equal to a fitted one gets
    that row's leave-one-out score, so the fitted rows can be passed to every method. After `fit`,
    ``scorer_`` is the module.
    """

    def __init__(
        self,
        density: MCDEDensity | None = None,
        *,
        method: str = "auto",
        k: int | None = None,
        novelty: bool = False,
        contamination: float = 0.01,
        geometry: str = "euclidean",
        max_points: int | None = 50_000,
    ) -> None:
        self.density, self.method, self.k, self.novelty = density, method, k, novelty
        self.contamination, self.geometry, self.max_points = contamination, geometry, max_points

    def fit(self, X: Data, y: None = None) -> Self:
        options = self.get_params()
        rate = check_share("contamination", options.pop("contamination"))
        scorer = OutlierScorer(copy.deepcopy(options.pop("density")), alarm_rate=rate, **options)
        rows = torch.tensor(validate_data(self, X, dtype=_FLOATS, ensure_min_samples=3))
        self.scorer_, self._rows = scorer.fit(rows), rows
        self.offset_ = float(np.percentile(-scorer.fitted_scores().numpy(), 100 * rate))
        return self

    def score_samples(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        q, n = torch.tensor(validate_data(self, X, dtype=_FLOATS, reset=False)), len(self._rows)
        groups = group_rows(torch.cat([self._rows, q]))
        known = torch.full([len(groups)], torch.nan, dtype=torch.float64)
        scores = known.index_put_((groups[:n],), self.scorer_.fitted_scores().double())[groups[n:]]
        new = scores.isnan()
        scores[new] = self.scorer_(q[new]).double()
        return -scores.numpy()

    def decision_function(self, X: Data) -> np.ndarray:
        """Return the scores less ``offset_``: negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Data) -> np.ndarray:
        return np.where(self.decision_function(X) < 0, -1, 1)
