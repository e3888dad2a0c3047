"""How a scorer fits a density that the user gave it."""

from torch import Tensor

from torch_mcde.core.categories import Categories
from torch_mcde.density import MCDEDensity
from torch_mcde.density.fitting import fit_density
from torch_mcde.outliers import screening
from torch_mcde.outliers.calibration import detachment
from torch_mcde.outliers.scores import StationaryScore, StepScore

_LEAST_GAP = 2.0  # a user's density loses rows only on stronger evidence than flags them
_COLUMNWISE = ("standardize", "robust", "none")  # the preprocessing that a user can ask for, but for the whitenings


def method_for(density: MCDEDensity, method: str, novelty: bool) -> str:
    """Return the name of the score to take from this density."""
    can_step = StepScore.suits(density.options, density.frame.support)
    if method == "step" and not can_step:
        raise ValueError('method="step" needs a gaussian or exponential kernel, the euclidean metric and no bounds.')
    if method == "neighbors" and density.options.metric != "euclidean":
        raise ValueError('method="neighbors" needs the euclidean metric.')
    if method == "relations" and density.options.preprocess not in (*_COLUMNWISE, "ranked"):
        raise ValueError(
            f'method="relations" needs a density that keeps the columns apart, with preprocess in {_COLUMNWISE} '
            f"(got {density.options.preprocess!r})."
        )
    if method != "auto":
        return method
    return "step" if novelty and can_step else "global"


def fit_own_density(density: MCDEDensity, x: Tensor, categories: Categories, novelty: bool, progress: bool) -> None:
    """Fit the density in place. It keeps all rows, except any that lie far apart from rows that may hold anomalies."""
    weights = x.new_ones(len(x))
    if not novelty:
        scores = screening.own_scores(StationaryScore(screening.ranked_density(x, categories)))
        weights = screening.weights_without(scores > detachment(scores, _LEAST_GAP), x)
    if categories:
        fitted = fit_density(x, weights, density.options, density.frame.support, categories)
        fitted.normalizer_values()  # if the density cannot be normalised, the fit fails
        density.hold(fitted)
    else:
        density.fit(x, weights=weights, progress=progress)
