import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torch_mcde import AdaptiveDensity, MCDEDensity
from torch_mcde.sklearn import AdaptiveDensityEstimator, ChainClustering, DensityEstimator, OutlierDetector

X = make_moons(300, noise=0.08, random_state=0)[0]
ESTIMATORS = [
    DensityEstimator(),
    AdaptiveDensityEstimator(),
    ChainClustering(),
    OutlierDetector(),
    OutlierDetector(novelty=True),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_a_grid_search_over_a_pipeline_finds_the_sensible_bandwidth():
    pipeline = make_pipeline(StandardScaler(), DensityEstimator(sharpness=1))
    search = GridSearchCV(pipeline, {"densityestimator__bandwidth": [0.01, 0.15, 2.0]}, cv=3).fit(X)
    assert search.best_estimator_[-1].bandwidth_ == pytest.approx(0.15)


@pytest.mark.parametrize(
    ("wrapper", "module"), [(DensityEstimator, MCDEDensity), (AdaptiveDensityEstimator, AdaptiveDensity)]
)
def test_the_density_is_the_modules(wrapper, module):
    estimator = wrapper().fit(X)
    np.testing.assert_array_equal(estimator.score_samples(X), module().fit(X)(X).detach())
    np.testing.assert_array_equal(estimator.sample(5, random_state=1), estimator.sample(5, random_state=1))


@pytest.mark.parametrize("novelty", [False, True])
def test_outliers_are_minus_one(novelty):
    pipeline = make_pipeline(StandardScaler(), OutlierDetector(novelty=novelty))
    flags = pipeline.fit_predict(np.vstack([X, [[4, 4]]]))
    assert (flags[-1], (flags == -1).sum()) == (-1, 3)
    assert pipeline.predict([[0, 1], [-4, 4]]).tolist() == [1, -1]
