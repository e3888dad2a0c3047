"""`AdaptiveDensity` beside its formula, beside true densities, and on rough data."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture
from torch.testing import assert_close

from tests.density.test_contract import bent
from tests.samples import cloud
from torch_mcde import AdaptiveDensity, MCDEDensity
from torch_mcde.density.adaptive import folds


def mapped(x, center, scale, low, high):
    y = (x - center) / scale
    inner = y.clip(low, high)
    return np.arcsinh(inner) + (y - inner) / np.hypot(1, inner), -np.log(np.hypot(1, inner) * scale).sum(-1)


def by_the_formula(density, q, fold=None):
    """One normal of SciPy's for each kernel, from the state dict."""
    state = {name: tensor.numpy() for name, tensor in density.state_dict().items()}
    chosen = np.flatnonzero((state["kernel_folds"] == fold) | (fold is None))
    weights = state["kernel_weights"] / state["kernel_weights"][chosen].sum()
    terms = []
    for recipe, column_map, regions in zip(density.recipes, state["maps"], state["kernel_regions"], strict=True):
        u, log_slope = mapped(q.numpy(), *column_map)
        rows, _ = mapped(state["points"][state["kernel_rows"]], *column_map)
        for h, share in zip(recipe["widths"], recipe["shares"], strict=True):
            for region in np.unique(regions[chosen]):
                own = chosen[regions[chosen] == region]
                mean, root = state["region_means"][region], state["region_roots"][region]
                centers = mean + math.sqrt(max(0, 1 - h * h)) * (rows[own] - mean)
                kernel = stats.multivariate_normal(cov=root @ root.T * (h * np.exp(state["log_bandwidth"])) ** 2)
                log_kernels = kernel.logpdf(u - centers[:, None]).reshape(len(own), -1)
                terms.append(log_kernels + np.log(share * weights[own, None]) + log_slope)
    return torch.from_numpy(logsumexp(np.vstack(terms), axis=0))


def test_the_density_and_the_loss_are_the_formulas():
    x = bent(150)
    density = AdaptiveDensity().fit(x, weights=torch.rand(150))
    density.log_bandwidth.data += 0.2
    assert min(min(recipe["widths"]) for recipe in density.recipes) < 1
    assert sum(sum(recipe["shares"]) for recipe in density.recipes) == pytest.approx(1)
    q = torch.cat([bent(20), 30 * bent(5)])
    assert_close(density(q), by_the_formula(density, q))
    for fold in (0, 4):
        held_out = density.folds == fold
        assert not held_out[density.kernel_rows[density.kernel_folds == fold]].any()
        assert_close(density.fitted_log_prob()[held_out], by_the_formula(density, x[held_out], fold))


def test_log_normal_amounts():
    law = stats.lognorm(1.5, scale=100)
    x, fresh = np.split(law.rvs(6000, random_state=0), [1000])
    density = AdaptiveDensity().fit(x)
    assert 0 < law.logpdf(fresh).mean() - density(fresh).mean() < 0.05
    assert density.distribution().mean.item() == pytest.approx(law.mean(), rel=0.15)
    assert density.sample(5000).max() < 100 * x.max()


def test_it_beats_one_bandwidth_and_a_mixture_where_regions_differ():
    def rows(n):
        return torch.cat([bent(n), 0.1 * torch.randn(n, 2).double().exp() - 5])

    x, fresh = rows(200), rows(1000)
    ours = AdaptiveDensity().fit(x)(fresh).mean()
    assert ours > MCDEDensity().fit(x)(fresh).mean() + 0.5
    assert ours > max(GaussianMixture(k, random_state=0).fit(x).score(fresh) for k in (2, 4, 8))


def test_normal_rows_keep_few_members():
    density, fresh = AdaptiveDensity().fit(torch.randn(600, 3)), torch.randn(3000, 3)
    assert density(fresh).mean() > stats.norm.logpdf(fresh).sum(1).mean() - 0.05
    assert sum(len(recipe["widths"]) for recipe in density.recipes) <= 4 + 4  # four are the tails


def with_column(make):
    return lambda n: torch.cat([x := torch.randn(n, 2), make(x)[:, None]], 1)


ROUGH = {
    "repeats": lambda n: torch.randn(n // 4, 2).repeat(4, 1),
    "whole numbers": lambda n: torch.randint(4, (n, 3)).float(),
    "one binary column": lambda n: torch.randint(2, (n, 1)).float(),
    "mostly zero": lambda n: torch.randn(n, 2).exp() * (torch.rand(n, 2) > 0.8),
    "a constant column": with_column(lambda x: torch.full((len(x),), 7.0)),
    "a sum of columns": with_column(lambda x: x.sum(1)),
    "more columns than rows": lambda n: torch.randn(n // 6, 50),
    "far from the origin": lambda n: torch.randn(n, 2).double() * 1e-3 + 1e8,
    "scales far apart": lambda n: torch.randn(n, 2) * torch.tensor([1e-20, 1e20]),
    "a wild row": lambda n: torch.cat([torch.randn(n, 3), torch.full((1, 3), 1e12)]),
    "three rows": lambda n: torch.randn(3, 2),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_data_does_not_make_it_collapse(name):
    x, fresh = ROUGH[name](120), ROUGH[name](120)
    density = AdaptiveDensity().fit(x)
    results = [density(x), density(fresh), density.nll(), density.sample(200), density.distribution().variance.log()]
    assert all(result.isfinite().all() for result in results)
    dim = x.shape[1]
    assert density(x).median() - density(fresh).median() < (3 if len(x) < 30 else 0.4) * dim

    # Samples have the rows' spread. A column's typical deviation is zero if it is mostly one value.
    spread, sampled = (
        (rows.double() - x.median(0).values).abs().quantile(0.9, 0) for rows in (x, density.sample(2000))
    )
    assert ((sampled > spread / 4) & (sampled < (12 if len(x) == 3 else 6) * spread))[spread > 0].all()


def test_a_much_repeated_row_keeps_its_mass():
    x = torch.cat([torch.zeros(900), 10 + torch.randn(100)])
    assert AdaptiveDensity().fit(x).marginal(0).cdf(5.0).item() == pytest.approx(0.9, abs=0.03)
    assert AdaptiveDensity().fit((x > 0).float()).marginal(0).cdf(0.5).item() == pytest.approx(0.9, abs=0.03)


def test_many_rows_are_thinned_without_losing_weight(monkeypatch):
    monkeypatch.setattr(folds, "MAX_TRAINING_ROWS", 100)
    monkeypatch.setattr(folds, "MAX_HELD_OUT_ROWS", 50)
    x = torch.cat([torch.randn(2000), 20 + torch.randn(20)])
    density = AdaptiveDensity().fit(x, weights=torch.where(x > 10, 100.0, 1.0))
    assert len(density.kernel_rows) == 500
    assert density.marginal(0).cdf(10.0).item() == pytest.approx(0.5, abs=0.05)


def test_the_distribution_has_exact_moments_and_reparameterised_samples():
    density = AdaptiveDensity().fit(cloud(100, 2))
    view = density.distribution()
    draws = view.rsample((40_000,))
    assert_close(view.mean, draws.mean(0), rtol=0, atol=0.1)
    assert_close(view.variance, draws.var(0), rtol=0.1, atol=0)
    assert_close(view.entropy(), -density(draws[:5000]).mean(), rtol=0, atol=0.06)
    gradients = [torch.autograd.grad(v.sum(), density.log_bandwidth) for v in (view.variance, draws.var(0))]
    assert_close(*gradients, rtol=0.15, atol=0)


def test_a_heavy_weight_is_no_copy():
    x, weights = torch.randn(300, 3), (1.5 * torch.randn(300)).exp()
    heaviest = x[weights.argmax()]
    assert AdaptiveDensity().fit(x, weights=weights)(heaviest) < stats.norm.logpdf(heaviest).sum() + 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("code", [999_999, 1e25, 9.97e36])
def test_a_code_for_an_error_leaves_other_columns_alone_and_fills_among_the_rows(code, dtype):
    x = torch.randn(300, 3, dtype=dtype)
    x[0, 0] = code
    density = AdaptiveDensity().fit(x)
    assert_close(density.marginal(1).quantile([0.05, 0.95]), x.new_tensor([-1.64, 1.64]), rtol=0, atol=0.35)
    assert density.impute(x[1:30].index_fill(1, torch.tensor(0), math.nan))[:, 0].abs().median() < 1  # a deviation
