"""Repeats, lattices, singular covariances, extreme scales, and properties that hold for any data."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity, OutlierScorer

SCORERS = [{}, {"novelty": True}, {"method": "local"}, {"method": "global"}]


def rough(kind, n=300):
    x = torch.randn(n, 4, dtype=torch.float64)
    if kind == "repeated rows":
        x = x[torch.randint(40, (n,))]
    elif kind == "one row nearly always":
        x[30:] = x[0]
    elif kind == "integers":
        x = (x * 1.5).round()
    elif kind == "binary":
        x[:, 1:] = (x[:, 1:] > 0).double()
    elif kind == "constant":
        x[:, 2:] = 7.0
    elif kind == "collinear":
        x[:, 3] = x[:, 0] - 2 * x[:, 1]
    elif kind == "more columns than rows":
        x = torch.randn(30, 80, dtype=torch.float64)
    elif kind == "scales":
        x = x * torch.tensor([1e-8, 1, 1e8, 1e3], dtype=torch.float64) + torch.tensor([0, 0, 0, 1e7])
    return x


KINDS = [
    "repeated rows",
    "one row nearly always",
    "integers",
    "binary",
    "constant",
    "collinear",
    "more columns than rows",
    "scales",
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{}, {"bandwidth": "loo"}, {"bandwidth": "cv"}, {"interpolation": "nearest"}], ids=str
)
def test_the_bandwidth_does_not_collapse(options, kind, dtype):
    x = rough(kind).to(dtype)
    density = MCDEDensity(**options).fit(x)
    assert density.bandwidth > 0.05
    assert density.fitted_log_prob().isfinite().all()
    assert density(x).isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", SCORERS, ids=str)
def test_a_far_row_scores_above_all_fitted_ones(options, kind):
    x = rough(kind).float()
    scorer = OutlierScorer(**options).fit(x)
    assert scorer.fitted_scores().isfinite().all()
    assert math.inf > scorer(x.mean(0) + 30 * x.std(0)) > scorer.fitted_scores().max()


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_a_constant_column_changes_the_density_by_a_constant(interpolation):
    x = cloud(100, 2)
    wider = torch.cat([x, torch.full((100, 1), 3.0)], 1)
    difference = MCDEDensity(interpolation=interpolation).fit(wider)(wider) - MCDEDensity(
        interpolation=interpolation
    ).fit(x)(x)
    assert difference.std() < 1e-6


@pytest.mark.parametrize("kind", ["constant", "collinear", "more columns than rows"])
def test_leaving_the_datas_subspace_is_anomalous(kind):
    x = rough(kind)
    away = torch.linalg.svd(x - x.mean(0)).Vh[-1] * (15 if x.shape[1] > 4 else 0.1)
    density = MCDEDensity().fit(x)
    assert density(x.mean(0) + away) < density.fitted_log_prob().min()
    strays = (density.sample(2000) - x.mean(0)) @ away / away.norm()
    if kind == "more columns than rows":  # the covariance is shrunk, so there the samples spread like one kernel
        shrunk = 0.7 * x.T.corrcoef() + 0.3 * torch.eye(80)
        direction = away / away.norm() * x.std(0)
        deviation = density.bandwidth * (direction @ shrunk @ direction).sqrt()
        assert strays.std().item() == pytest.approx(deviation.item(), rel=0.06)
    else:
        assert strays[:100].abs().max() < 0.02
    for options in SCORERS:
        scorer = OutlierScorer(alarm_rate=0.1, **options).fit(x)
        assert scorer.predict(x.mean(0) + away * (100 if kind == "collinear" else 1))


def test_extreme_scales_give_the_density_of_unit_scales():
    x, scales = cloud(200, 3), torch.tensor([1e-8, 1.0, 1e8], dtype=torch.float64)
    assert_close(
        MCDEDensity().fit((x * scales).float())((x * scales).float()).double(),
        MCDEDensity().fit(x)(x),
        rtol=0,
        atol=0.02,
    )


@pytest.mark.parametrize("wild", [1e7, 1e30])
def test_one_wild_value_neither_moves_the_rest_nor_hides_a_mild_anomaly(wild):
    x = torch.randn(400, 3)
    x[1, 0] = 9.0
    clean = MCDEDensity().fit(x[1:])(x[2:])
    x[0, 0] = wild
    assert_close(MCDEDensity().fit(x)(x[2:]), clean, rtol=0.03, atol=0.05)
    for options in SCORERS:
        scores = OutlierScorer(**options).fit(x).fitted_scores()
        assert scores.isfinite().all()
        assert scores.topk(2).indices.tolist() == [0, 1]


@st.composite
def tables(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**20)))
    x = torch.randn(draw(st.integers(12, 60)), draw(st.integers(1, 4)), dtype=torch.float64, generator=generator)
    x = x ** draw(st.sampled_from([1, 3]))
    return torch.cat([x, x[: draw(st.integers(0, 5))]]) * 10.0 ** draw(st.integers(-6, 6)), generator


@given(tables(), st.sampled_from(reference.KERNELS), st.sampled_from(list(reference.NORMS)), st.floats(0, 1))
def test_the_stationary_vector_sums_to_one(table, kernel, metric, b):
    pi = MCDEDensity(kernel=kernel, metric=metric, movement_bias=b, sharpness=1).fit(table[0]).stationary()
    assert (pi >= 0).all()
    assert pi.sum().item() == pytest.approx(1)


@given(tables(), st.sampled_from(reference.INTERPOLATIONS))
def test_row_order_does_not_matter(table, interpolation):
    x, generator = table
    order = torch.randperm(len(x), generator=generator)
    first, second = (MCDEDensity(interpolation=interpolation, n_samples=2000).fit(rows) for rows in (x, x[order]))
    assert_close(first.fitted_log_prob()[order], second.fitted_log_prob(), rtol=1e-5, atol=1e-5)


@given(tables(), st.sampled_from([{"interpolation": "linear"}, {"sharpness": 1}, {"bandwidth": 0.8, "sharpness": 1.5}]))
def test_an_affine_map_changes_the_log_density_by_its_log_determinant(table, options):
    x, generator = table
    matrix = torch.randn(x.shape[1], x.shape[1], dtype=torch.float64, generator=generator)
    first, second = (MCDEDensity(**options).fit(rows) for rows in (x, x @ matrix + 5 * x.std()))
    noise = 5 * (first.normalizer().stderr + second.normalizer().stderr)
    assert_close(first.fitted_log_prob() - matrix.slogdet()[1], second.fitted_log_prob(), rtol=1e-5, atol=1e-5 + noise)


@given(tables(), st.floats(0.02, 5), st.sampled_from([torch.float32, torch.float64]))
def test_back_ends_agree(table, h, dtype):
    x = (
        table[0][:, :1].mul(table[0].new_tensor([1, 2, 3])).sin().add(table[0][:, -1:]).to(dtype)
    )  # KeOps builds for one width
    first, *others = (
        MCDEDensity(bandwidth=h, sharpness=1, preprocess="standardize", backend=name).fit(x).log_stationary()
        for name in ("torch", "numba", "keops")
    )
    for other in others:
        assert_close(other, first, rtol=1e-4, atol=1e-3 if dtype == torch.float32 else 1e-7)
