"""Marginals, conditionals, gaps and plots, beside quadrature of the joint density and beside closed forms."""

import math
import pickle

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import integrate, stats
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.density.test_contract import bent
from tests.samples import cloud
from torch_mcde import AdaptiveDensity, MCDEDensity
from torch_mcde.core.mixture import conditional

matplotlib.use("Agg")

KINDS = {
    "adaptive": AdaptiveDensity,
    "kde": lambda: MCDEDensity(sharpness=1),
    "per dimension": lambda: MCDEDensity(interpolation="kde", movement_bias=0, per_dimension=True, preprocess="robust"),
}
GRID = 5 + 0.5 * torch.linspace(-11, 11, 6001, dtype=torch.float64).sinh()


@pytest.fixture(scope="module", params=KINDS)
def density(request):
    torch.manual_seed(0)
    x = bent(80)
    return KINDS[request.param]().fit(x + x.flip(1) / 4, weights=torch.rand(80)).requires_grad_(False)


@pytest.fixture(scope="module")
def table():
    torch.manual_seed(0)
    frame = pd.DataFrame(cloud(60, 3).numpy(), columns=["a", "b", "c"])
    return AdaptiveDensity().fit(frame).requires_grad_(False), frame[:4]


@pytest.mark.parametrize("column", [0, 1])
def test_against_quadrature_of_the_joint_density(density, column):
    given = 6.0
    rows = torch.stack([GRID, torch.full_like(GRID, given)], 1).roll(column, 1)
    joint = density(rows).exp().numpy()
    total = integrate.simpson(joint, x=GRID)
    assert density.marginal(1 - column).log_prob(given).exp().item() == pytest.approx(total, rel=1e-4)

    law, f = density.conditional(column, {1 - column: given}), joint / total
    np.testing.assert_allclose(law.log_prob(GRID).exp(), f, rtol=1e-4, atol=1e-200)
    mean = integrate.simpson(f * GRID.numpy(), x=GRID)
    assert law.mean.item() == pytest.approx(mean, rel=1e-4)
    assert law.variance.item() == pytest.approx(integrate.simpson(f * (GRID.numpy() - mean) ** 2, x=GRID), rel=1e-2)
    cdf = integrate.cumulative_simpson(f, x=GRID, initial=0)
    if isinstance(density, AdaptiveDensity) and density.points[:, column].min() > 0:
        cdf[density.points[:, column].min() / 2 > GRID] = 0  # that mass lies on the bound
    np.testing.assert_allclose(law.cdf(GRID[::20]), cdf[::20], atol=1e-4)
    assert stats.kstest(law.sample(5000), lambda x: np.interp(x, GRID, cdf)).pvalue > 1e-3


def test_quantiles_invert_the_cdf(density):
    law = density.conditional(0, torch.tensor([-1e4, 2.0, 6.0, 50.0], dtype=torch.float64))
    levels = torch.tensor([1e-8, 0.05, 0.5, 0.95, 1 - 1e-6], dtype=torch.float64)
    assert_close(law.cdf(law.quantile(levels)), levels[:, None].expand(5, 4), rtol=1e-6, atol=0)
    assert_close(law.icdf(levels[1:]), law.quantile(levels[1:]).diagonal())
    assert law.quantile([0.0, 1.0])[:, 0].tolist() == [-math.inf, math.inf]


def test_the_marginal_of_a_kde_is_scipys():
    x = cloud(50, 3)
    ours = MCDEDensity(bandwidth=0.4, sharpness=1).fit(x).marginal([2, 0])
    theirs = stats.gaussian_kde(x.T, 0.4).marginal([2, 0])
    np.testing.assert_allclose(ours.log_prob(x[:, [2, 0]]).detach(), theirs.logpdf(x[:, [2, 0]].T))


def test_a_kde_with_a_flat_direction_keeps_its_density():
    x = cloud(30, 2)
    x = torch.cat([x, x.sum(1, keepdim=True), torch.ones(30, 1)], 1)
    density = MCDEDensity(sharpness=1).fit(x)
    assert_close(density.marginal([3, 2, 1, 0]).log_prob(x.flip(1)), density(x))
    assert_close(density.conditional(2, x).mean, x[:, 2], rtol=0, atol=1e-2)


def test_normal_rows_give_the_regression_and_honest_intervals():
    covariance = torch.tensor([[1.0, 0.6, 0.3], [0.6, 1, -0.4], [0.3, -0.4, 1]]).double()
    x, fresh = torch.distributions.MultivariateNormal(torch.zeros(3).double(), covariance).sample((1500,)).split(1000)
    density = AdaptiveDensity().fit(x).requires_grad_(False)
    slopes = torch.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    assert (density.conditional(0, fresh).mean - fresh[:, 1:] @ slopes).std() < 0.07
    low, high = density.conditional(0, fresh).quantile([0.05, 0.95])
    assert ((low < fresh[:, 0]) & (fresh[:, 0] < high)).double().mean().item() == pytest.approx(0.9, abs=0.04)

    pair = density.conditional([2, 1], {0: 1.0}).sample(5000)
    assert_close(pair.mean(0), covariance[0, [2, 1]], rtol=0, atol=0.12)
    assert pair.T.cov()[0, 1].item() == pytest.approx(-0.4 - 0.6 * 0.3, abs=0.1)


def test_every_way_to_give_columns(table):
    density, frame = table
    wanted = density.conditional(1, frame[["a", "c"]].to_numpy()).mean
    whole_rows = torch.tensor(frame.assign(b=math.nan).to_numpy())
    for given in (frame, frame[["c", "a"]], pl.from_pandas(frame), {"c": frame.c, 0: frame.a.tolist()}, whole_rows):
        assert_close(density.conditional("b", given).mean, wanted)
    assert_close(density.conditional("b", frame.iloc[2]).mean, wanted[2])

    assert_close(density.conditional("b", frame.c[:2]).mean, density.conditional("b", frame[["c"]][:2]).mean)
    with pytest.warns(UserWarning, match=r"lacks \['c'\].*has \['see'\]"):
        density.conditional("b", frame.rename(columns={"c": "see"}))

    only_a = density.conditional("b", frame[["a"]]).log_prob(frame)
    assert_close(only_a, density.marginal(["b", "a"]).log_prob(frame) - density.marginal("a").log_prob(frame.a))


def test_a_number_that_is_another_columns_name_is_refused():
    density = MCDEDensity(sharpness=1).fit(pd.DataFrame(cloud(20, 2).numpy(), columns=[1, 2]))
    with pytest.raises(ValueError, match='as in "1"'):
        density.marginal(1)
    assert_close(density.marginal("1").mean, density.points[:, 0].mean())


def test_shapes_broadcast_as_in_torch(table):
    density, _ = table
    given = cloud(6, 2).view(2, 1, 3, 2)
    law = density.conditional(0, given)
    assert (law.batch_shape, law.event_shape, law.sample((4,)).shape) == ((2, 1, 3), (), (4, 2, 1, 3))
    values = torch.rand(5, 1, 4, 1).double()
    found = law.cdf(values)
    assert found.shape == (5, 2, 4, 3)
    assert_close(found[3, 1, 2, 0], density.conditional(0, given[1, 0, 0]).cdf(values[3, 0, 2, 0]))

    pair = density.conditional([0, 1], {2: [1.0, 2.0, 3.0]})
    assert (pair.mean.shape, pair.log_prob(pair.sample((4,))).shape) == ((3, 2), (4, 3))
    assert density.marginal(["a"]).quantile([0.1, 0.9]).shape == (2, 1)
    none = density.conditional(0, torch.zeros(0, 2))
    assert [none.mean.shape, none.quantile([0.5]).shape, none.sample(2).shape] == [(0,), (1, 0), (2, 0)]
    with pytest.raises(TypeError, match="Save its density"):
        pickle.dumps(pair)


def test_gradients_also_in_chunks(monkeypatch):
    density = AdaptiveDensity().fit(bent(40))

    def results(given, values):
        law = density.conditional(1, given)
        return torch.stack([law.mean, law.cdf(values), law.log_prob(values)])

    tensors = [part.requires_grad_() for part in bent(3).T.clone()]
    whole = results(*tensors)
    monkeypatch.setattr(conditional, "_WORKING_VALUES", 1)
    assert_close(results(*tensors), whole)
    assert gradcheck(results, tensors, fast_mode=True)


def test_gaps_get_the_conditional_means_and_the_rest_is_untouched(table):
    density, frame = table
    holed = frame.astype("Float64")
    holed.loc[0, "a"] = holed.loc[1, ["a", "c"]] = holed.loc[2, :] = pd.NA
    filled = density.impute(holed[["c", "b", "a"]])
    wanted = torch.tensor(frame.to_numpy())
    wanted[0, 0] = density.conditional("a", frame.iloc[0]).mean
    wanted[1, [0, 2]] = density.conditional(["a", "c"], {"b": frame.b[1]}).mean
    wanted[2] = density.distribution().mean
    assert_close(filled, wanted, rtol=0, atol=0.05)  # a few kernels' means lie outside the range
    assert torch.equal(filled[3], wanted[3])
    assert density.impute([math.nan, 1e6, 1e6])[0] <= density.points[:, 0].max()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: d.marginal("z"), r"no column 'z'.*\['a', 'b', 'c'\]"),
        (lambda d: d.marginal([0, "a"]), "twice"),
        (lambda d: d.marginal(3), "from 0 to 2"),
        (lambda d: d.marginal([0, 1]).cdf([0.0, 0.0]), "one column"),
        (lambda d: d.marginal(0).quantile(95), r"\[0, 1\]"),
        (lambda d: d.conditional(0, {"a": 1.0}), "both asked for and given"),
        (lambda d: d.conditional(0, {"b": math.nan}), "NaN"),
        (lambda d: d.conditional(0, {"b": [1, 2], "c": [1, 2, 3]}), "one shape"),
        (lambda d: d.conditional(0, torch.zeros(4, 1)), "pass a dict"),
        (lambda d: d.conditional(0, pd.DataFrame({"z": [1]})), "none of the other columns"),
        (lambda d: d.conditional(0, torch.zeros(4, 2)).cdf(torch.zeros(3)), "broadcast"),
        (lambda d: d.impute([[math.inf, math.nan, 0]]), "infinite"),
    ],
)
def test_bad_questions_are_refused_by_name(table, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(table[0])


@pytest.mark.parametrize(
    "options",
    [
        {"sharpness": 2},
        {"interpolation": "kde"},
        {"sharpness": 1, "kernel": "cosine"},
        {"sharpness": 1, "metric": "manhattan"},
        {"sharpness": 1, "bounds": [(-99, 99), None]},
    ],
)
def test_any_other_chain_density_points_to_the_adaptive_one(options):
    x = cloud(30, 2)
    density = MCDEDensity(**options).fit(x)
    for ask in (
        lambda: density.marginal(0),
        lambda: density.conditional(0, x),
        lambda: density.impute(x),
        lambda: density.plot(0),
    ):
        with pytest.raises(NotImplementedError, match="AdaptiveDensity"):
            ask()
    assert density.plot([1, 0]).get_xlabel() == "x1"  # the whole density needs no marginal


def test_plots_show_the_marginals(table):
    density, _ = table
    ax = density.plot("b")
    grid, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, density.marginal("b").log_prob(grid).exp())

    ax = density.plot(["c", "a"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    pair = density.marginal(["c", "a"])
    heights = pair.log_prob(pair.sample(3000)).exp().numpy()
    masses = [(heights > level).mean() for level in ax.collections[0].levels[:3]]
    np.testing.assert_allclose(masses, [0.95, 0.8, 0.5], atol=0.04)

    panels = density.plot().child_axes
    assert [panel.get_xlabel() for panel in panels] == ["", "", "", "a", "b", "c"]
    matplotlib.pyplot.close("all")
