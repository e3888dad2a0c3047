"""The densities, the scorer and the clusters as scikit-learn estimators. They take arrays and data frames."""

import copy
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClusterMixin, DensityMixin, OutlierMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
from torch import Tensor

from torch_mcde.density import AdaptiveDensity, ChainClusters, MCDEDensity
from torch_mcde.inputs import MIN_ROWS, Data, check_not_dates, check_share, is_frame
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.row_keys import find_keys, row_keys

__all__ = ["AdaptiveDensityEstimator", "ChainClustering", "DensityEstimator", "OutlierDetector"]

_FLOATS = [np.float64, np.float32]


def _seed(random_state: Any) -> int:
    if isinstance(random_state, int):
        return random_state
    return int(check_random_state(random_state).randint(2**31 - 1))


def _module_options(estimator: BaseEstimator) -> dict[str, Any]:
    options = estimator.get_params()
    seed = _seed(options.pop("random_state"))
    return options | {"seed": seed}


def _validated(estimator: BaseEstimator, X: Data, *, fitting: bool, allows_gaps: bool = False) -> Data:
    """Check an array as scikit-learn does. A data frame goes to the module, which matches its columns by name."""
    if is_frame(X):
        if fitting:
            validate_data(estimator, X, skip_check_array=True)  # records the columns' number and names
        return X
    if not issparse(X):  # scikit-learn refuses that by name
        check_not_dates(X, "X")
    least = MIN_ROWS if fitting else 1
    finite = "allow-nan" if allows_gaps else True
    return validate_data(estimator, X, dtype=_FLOATS, reset=fitting, ensure_min_samples=least, ensure_all_finite=finite)


def _keys(rows: Tensor) -> Tensor:
    return row_keys(rows + 0.0)  # -0.0 becomes 0.0


class _Density(DensityMixin, BaseEstimator):
    """The methods that both density estimators have after the fit."""

    density_: MCDEDensity | AdaptiveDensity

    def score_samples(self, X: Data) -> np.ndarray:
        """Return the ``(M,)`` log density of ``(M, D)`` rows."""
        check_is_fitted(self)
        return self.density_.log_prob(_validated(self, X, fitting=False)).numpy()

    def score(self, X: Data, y: None = None) -> float:
        """Return the total log-likelihood of ``(M, D)`` rows."""
        return float(self.score_samples(X).sum(dtype=np.float64))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw ``(n_samples, D)`` rows from the density."""
        check_is_fitted(self)
        generator = torch.Generator().manual_seed(_seed(random_state))
        return self.density_.sample(n_samples, generator=generator).numpy()


class DensityEstimator(_Density):
    """A density with the interface of scikit-learn's ``KernelDensity``.

    The options are those of `MCDEDensity`, with ``random_state`` for its seed.

    Attributes:
        density_: The fitted module.
        bandwidth_: Its bandwidth.

    Examples:
        >>> X = torch.randn(200, 2).numpy()
        >>> DensityEstimator().fit(X).score_samples(X[:5]).shape
        (5,)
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
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.metric = metric
        self.movement_bias = movement_bias
        self.interpolation = interpolation
        self.preprocess = preprocess
        self.backend = backend
        self.sharpness = sharpness
        self.per_dimension = per_dimension
        self.bounds = bounds
        self.boundary = boundary
        self.n_samples = n_samples
        self.random_state = random_state

    def fit(self, X: Data, y: None = None, sample_weight: Data | None = None) -> Self:
        """Fit the density to ``(N, D)`` rows, with ``(N,)`` weights if given. ``y`` is ignored."""
        density = MCDEDensity(**_module_options(self)).requires_grad_(False)
        self.density_ = density.fit(_validated(self, X, fitting=True), weights=sample_weight)
        self.bandwidth_ = density.bandwidth.numpy()[()]  # a number, unless there is one for each dimension
        return self


class AdaptiveDensityEstimator(_Density):
    """`AdaptiveDensity` with the interface of scikit-learn's ``KernelDensity``, and ``random_state`` for its seed.

    Attributes:
        density_: The fitted module, which also has the marginals and conditionals.

    Examples:
        >>> X = torch.randn(200, 2).numpy()
        >>> AdaptiveDensityEstimator().fit(X).score_samples(X[:5]).shape
        (5,)
    """

    def __init__(self, *, backend: str = "auto", random_state: Any = 0) -> None:
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: Data, y: None = None, sample_weight: Data | None = None) -> Self:
        """Fit the density to ``(N, D)`` rows, with ``(N,)`` weights if given. ``y`` is ignored."""
        density = AdaptiveDensity(**_module_options(self)).requires_grad_(False)
        self.density_ = density.fit(_validated(self, X, fitting=True, allows_gaps=True), weights=sample_weight)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # in the fit
        return tags


class ChainClustering(ClusterMixin, BaseEstimator):
    """`ChainClusters` as a scikit-learn clusterer, with ``random_state`` for its seed.

    Attributes:
        clusters_: The fitted module.
        labels_: The cluster of each fitted row. Cluster 0 is the largest. There is no label for noise.
        n_clusters_: The number of clusters.

    Examples:
        >>> X = torch.cat([torch.randn(200, 2), torch.randn(100, 2) + 9]).numpy()
        >>> ChainClustering().fit(X).n_clusters_
        2
    """

    def __init__(
        self, *, significance: float = 2.0, scaling: str = "range", backend: str = "auto", random_state: Any = 0
    ) -> None:
        self.significance = significance
        self.scaling = scaling
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: Data, y: None = None) -> Self:
        """Find the clusters of ``(N, D)`` rows. ``y`` is ignored."""
        self.clusters_ = ChainClusters(**_module_options(self)).fit(_validated(self, X, fitting=True))
        self.labels_ = self.clusters_.labels.numpy()
        self.n_clusters_ = self.clusters_.n_clusters
        return self

    def predict(self, X: Data) -> np.ndarray:
        """Return the clusters of ``(M, D)`` rows."""
        check_is_fitted(self)
        return self.clusters_.predict(_validated(self, X, fitting=False)).numpy()


class OutlierDetector(OutlierMixin, BaseEstimator):
    """An anomaly detector with the interface of scikit-learn's ``IsolationForest``.

    The options are those of `OutlierScorer`; ``contamination`` is the share of the fitted rows to flag.

    Lower scores are more anomalous, and `predict` gives -1 for an outlier. A row equal to a fitted one gets
    that row's leave-one-out score, so the fitted rows can be passed to every method.

    Attributes:
        scorer_: The fitted module.
        offset_: The score below which a row is an outlier.

    Examples:
        >>> X = torch.cat([torch.randn(199, 2), torch.full((1, 2), 9.0)]).numpy()
        >>> OutlierDetector().fit_predict(X)[-1].item()
        -1
    """

    def __init__(
        self,
        density: MCDEDensity | None = None,
        *,
        method: str = "auto",
        k: int | None = None,
        novelty: bool = False,
        contamination: float = 0.01,
        geometry: str = "auto",
        max_points: int | None = 50_000,
        selection: str = "random",
    ) -> None:
        self.density = density
        self.method = method
        self.k = k
        self.novelty = novelty
        self.contamination = contamination
        self.geometry = geometry
        self.max_points = max_points
        self.selection = selection

    def fit(self, X: Data, y: None = None, *, classes: Any = None) -> Self:
        """Fit the scorer to ``(N, D)`` rows, and their ``classes`` if those are known. ``y`` is ignored."""
        options = self.get_params()
        alarm_rate = check_share("contamination", options.pop("contamination"))
        density = copy.deepcopy(options.pop("density"))
        scorer = OutlierScorer(density, alarm_rate=alarm_rate, **options)
        X = _validated(self, X, fitting=True)
        self.scorer_ = scorer.fit(X, classes=classes)
        calibration = Calibration(scorer.fitted_scores(), may_hold_anomalies=scorer.screened)
        self.offset_ = -calibration.interpolated_threshold(alarm_rate)
        self._remember(torch.tensor(scorer.values_of(X)))
        return self

    def score_samples(self, X: Data) -> np.ndarray:
        """Return the ``(M,)`` scores of ``(M, D)`` rows. Lower is more anomalous, unlike in `OutlierScorer`."""
        check_is_fitted(self)
        rows = torch.tensor(self.scorer_.values_of(_validated(self, X, fitting=False)))
        fitted, places = find_keys(_keys(rows), self._sorted_keys)
        scores = torch.empty(len(rows), dtype=torch.float64)
        scores[fitted] = self.scorer_.fitted_scores()[self._row_of_key[places]].double()
        scores[~fitted] = self.scorer_(rows[~fitted]).double()
        return -scores.numpy()

    def decision_function(self, X: Data) -> np.ndarray:
        """Return `score_samples` minus ``offset_``, which is negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Data) -> np.ndarray:
        """Return -1 for each outlier among ``(M, D)`` rows, and 1 for each other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _remember(self, rows: Tensor) -> None:
        self._sorted_keys, self._row_of_key = _keys(rows).sort()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"selection": "random"} | state)  # format version 1 had no choice
        if "_rows" in state:  # format version 1 kept the fitted rows themselves
            self._remember(self.__dict__.pop("_rows"))
