"""The paper's estimator against brute force, SciPy and scikit-learn."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.stats import gaussian_kde
from sklearn.neighbors import KernelDensity
from torch.testing import assert_close

from tests import reference
from tests.samples import box, cloud
from torch_mcde import MCDEDensity, NotFittedError
from torch_mcde.kernels import RadialKernel


@pytest.mark.parametrize("b", [0.0, 0.3, 1.0])
def test_stationary_vector_is_the_row_sum_of_the_weights(b, device):
    x = cloud(200, 3, device)
    density = MCDEDensity(bandwidth=0.5, movement_bias=b, interpolation="linear").fit(x)
    assert_close(density.log_stationary(), reference.log_stationary(reference.whiten(x), 0.5, b))
    assert density.stationary().sum().item() == pytest.approx(1)


def test_a_lonely_point_keeps_its_logarithm(device):
    x = torch.cat([torch.randn(100, 2), torch.tensor([[60.0, 0]])]).to(device)
    density = MCDEDensity(bandwidth=0.3, preprocess="none", sharpness=1).fit(x)
    assert_close(density.log_stationary().double(), reference.log_stationary(x, 0.3), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("name", "peer"), [("linear", LinearNDInterpolator), ("nearest", NearestNDInterpolator)])
def test_interpolations_match_scipy(name, peer):
    x, q = cloud(150, 2), cloud(300, 2)
    density = MCDEDensity(bandwidth=1.5, interpolation=name, preprocess="none").fit(x)
    wanted = torch.from_numpy(peer(x, density.fitted_log_prob().exp().detach())(q)).nan_to_num(0)
    wanted *= ((q >= x.amin(0)) & (q <= x.amax(0))).all(1)
    assert (wanted == 0).any()
    assert_close(density(q).exp(), wanted)


def test_linear_in_one_dimension_is_the_trapezoid_rule():
    x = torch.randn(30_000, dtype=torch.float64).sort().values[::100]
    density = MCDEDensity(bandwidth=0.3, interpolation="linear").fit(x)
    f, q = density.fitted_log_prob().exp().detach(), torch.linspace(-5, 5, 99, dtype=torch.float64)
    assert torch.trapezoid(f, x).item() == pytest.approx(1)
    assert_close(density(q).exp(), torch.from_numpy(np.interp(q, x, f, left=0, right=0)))


@pytest.mark.parametrize("dim", [1, 2, 4])
@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
def test_every_stored_point_gets_its_own_height(interpolation, dim, device):
    x = cloud(150, dim, device, torch.float32)
    x[0] += 40
    x[1] = x[2]
    density = MCDEDensity(bandwidth=0.1, interpolation=interpolation).fit(x)
    assert density(x).isfinite().all()
    assert_close(density(x), density.fitted_log_prob())


@pytest.mark.parametrize(("shape", "message"), [((50, 7), "above 6 dimensions"), ((6000, 6), "at most 5,000 points")])
def test_linear_refuses_what_would_hang(shape, message):
    with pytest.raises(ValueError, match=message):
        MCDEDensity(interpolation="linear").fit(torch.randn(shape))


@pytest.mark.parametrize("rule", ["scott", "silverman", 0.4])
def test_kde_without_movement_bias_is_scipys(rule):
    x, q = cloud(200, 3), cloud(50, 3)
    density = MCDEDensity(bandwidth=rule, interpolation="kde", movement_bias=0).fit(x)
    assert_close(density(q), torch.from_numpy(gaussian_kde(x.T, rule).logpdf(q.T)))
    assert density.normalizer().constant == 1


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((k, k) for k in ("gaussian", "exponential", "epanechnikov", "cosine")),
        ("uniform", "tophat"),
        ("triangular", "linear"),
    ],
)
def test_kde_without_movement_bias_is_scikit_learns(ours, theirs):
    x, q = cloud(200, 1 if ours == "cosine" else 2), cloud(50, 1 if ours == "cosine" else 2)
    density = MCDEDensity(bandwidth=3.0, kernel=ours, interpolation="kde", movement_bias=0, preprocess="none").fit(x)
    wanted = KernelDensity(bandwidth=3.0, kernel=theirs).fit(x).score_samples(q)
    assert_close(density(q).exp(), torch.from_numpy(wanted).exp())


def test_f1_and_its_constant():
    x, grid = torch.randn(40, dtype=torch.float64), torch.linspace(-6, 6, 4001, dtype=torch.float64)
    density = MCDEDensity(bandwidth=0.3, interpolation="kde", preprocess="none").fit(x)
    sums = reference.log_kernel(grid[:, None], x[:, None], 0.3).exp().sum(1)
    q = (sums - 1).relu() / (40 * 0.3 * math.sqrt(2 * math.pi))
    c1 = density.normalizer().constant
    assert c1.item() == pytest.approx(1 / torch.trapezoid(q, grid).item(), rel=0.01)
    assert_close(density(grid).exp(), c1 * q)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_every_kernel_and_interpolation_integrates_to_one(kernel, interpolation, dim, device):
    x = cloud(120, dim, device, torch.float32)
    density = MCDEDensity(kernel=kernel, interpolation=interpolation).fit(x)
    limits = box(x, 1 if interpolation == "linear" else 5)
    assert reference.mass(density, *limits, 8000 if dim == 1 else 250) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
@pytest.mark.parametrize(
    ("kernel", "metric"), list(itertools.product(["gaussian", "biweight"], ["manhattan", "chebyshev"]))
)
def test_other_metrics_integrate_to_one(kernel, metric, interpolation):
    x = cloud(120, 2, dtype=torch.float32)
    density = MCDEDensity(kernel=kernel, metric=metric, interpolation=interpolation).fit(x)
    assert reference.mass(density, *box(x, 4), 250) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("dim", [1, 3, 10, 200])
@pytest.mark.parametrize(("kernel", "metric"), list(itertools.product(reference.KERNELS, reference.NORMS)))
def test_kernel_volumes_and_samplers_in_any_dimension(kernel, metric, dim):
    u = (torch.arange(100_000).double() + 0.5) / 100_000 * (1 if kernel in reference.PROFILES else 2 * dim + 40)
    radial = reference.log_kernel(u[:, None], torch.zeros(1, 1), 1.0, kernel)[:, 0] + (dim - 1) * u.log()
    ball = {
        "euclidean": dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1),
        "manhattan": dim * math.log(2) - math.lgamma(dim + 1),
        "chebyshev": dim * math.log(2),
    }[metric]
    bump = RadialKernel(kernel, metric)
    assert bump.log_volume(dim) == pytest.approx(ball + (radial.logsumexp(0) + (2 * u[0] * dim).log()).item(), abs=1e-4)
    draws = bump.sample(20_000 // dim + 500, dim, np.random.default_rng(0))
    assert np.linalg.norm(draws, reference.NORMS[metric], axis=1).mean() == pytest.approx(
        (radial.softmax(0) @ u).item(), rel=0.03
    )
    assert draws.std() == pytest.approx(bump.deviation(dim), rel=0.04)


@pytest.mark.parametrize("boundary", ["reflect", "transform"])
@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
@pytest.mark.parametrize("dim", [1, 2])
def test_bounded_supports_hold_all_the_mass(boundary, interpolation, dim, device):
    x = torch.stack([torch.distributions.Beta(1.5, 2.0).sample([150]) * 2, 1 - torch.empty(150).exponential_()], 1)
    x = x[:, :dim].to(device)
    bounds = [(0, 2), (None, 1)][:dim]
    density = MCDEDensity(bounds=bounds, boundary=boundary, interpolation=interpolation).fit(x)
    if dim == 1:
        total = reference.mass(density, [0], [2], 8000)
    else:
        total = reference.mass(density, [0, -40], [2, -1], 150) + reference.mass(density, [0, -1], [2, 1], 250)
    assert total == pytest.approx(1, abs=0.02)
    assert density(torch.full((dim,), 2.5, device=device)) == -math.inf
    assert density(density.sample(200)).isfinite().all()


def test_reflection_is_the_kde_of_the_doubled_points():
    x, q = torch.empty(300, dtype=torch.float64).exponential_(), torch.linspace(0, 3, 20, dtype=torch.float64)
    density = MCDEDensity(bandwidth=0.2, bounds=[(0, None)], preprocess="none", sharpness=1).fit(x)
    doubled = KernelDensity(bandwidth=0.2).fit(torch.cat([x, -x])[:, None]).score_samples(q[:, None])
    assert_close(density(q), torch.from_numpy(doubled) + math.log(2))


@pytest.mark.parametrize("interpolation", ["smooth", "nearest", "kde"])
def test_the_error_bar_is_honest(interpolation):
    x = cloud(60, 2)
    options = {"sharpness": 2.0} if interpolation == "smooth" else {}
    results = [
        MCDEDensity(bandwidth=0.5, interpolation=interpolation, seed=seed, n_samples=1000, **options)
        .fit(x)
        .normalizer()
        for seed in range(80)
    ]
    spread = torch.stack([r.log_z for r in results]).std().item()
    assert spread == pytest.approx(np.mean([r.stderr for r in results]), rel=0.25)
    assert all(1 < r.ess <= 1000 for r in results)


def test_a_large_error_warns():
    with pytest.warns(RuntimeWarning, match="normaliser is uncertain"):
        MCDEDensity(bandwidth=1.0, interpolation="nearest", n_samples=100).fit(torch.randn(100, 8))


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_fit_is_seeded_and_leaves_the_global_random_state(interpolation):
    x = cloud(80, 2)
    state, legacy = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (MCDEDensity(interpolation=interpolation).fit(x)(x) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert (legacy == np.random.get_state()[1]).all()


@pytest.mark.parametrize("b", [0.4, 1.0])
@pytest.mark.parametrize("bounds", [None, [(-20, None), (-20, 40)]])
def test_stationary_vector_is_invariant_under_the_transition_matrix(b, bounds, device):
    density = MCDEDensity(bandwidth=2.0, movement_bias=b, bounds=bounds, sharpness=1)
    density.fit(cloud(50, 2, device), weights=torch.rand(50))
    pi, matrix = density.stationary(), density.transition_matrix()
    assert_close(matrix.sum(1), torch.ones_like(pi))
    assert_close(pi @ matrix, pi)


def test_transition_matrix_is_the_papers_and_has_a_limit():
    x = cloud(30, 2)
    density = MCDEDensity(bandwidth=2.0, movement_bias=0.5, preprocess="none", sharpness=1).fit(x)
    assert_close(density.transition_matrix(), reference.log_weights(x, 2.0, 0.5).softmax(1))
    with pytest.raises(ValueError, match="limited to 5000 points"):
        density.fit(torch.randn(5001)).transition_matrix()


def test_a_long_walk_visits_points_as_the_stationary_vector_says(device):
    density = MCDEDensity(bandwidth=1.0, sharpness=1).fit(cloud(12, 2, device))
    path = density.walk(30_000, start=0)
    assert (path[1:] != path[:-1]).all()
    assert_close(path.bincount(minlength=12).double() / len(path), density.stationary(), rtol=0, atol=0.01)


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_a_point_out_of_a_compact_kernels_reach_has_zero_weight(interpolation):
    x = torch.cat([torch.randn(60, 2) * 0.3, torch.tensor([[9.0, 9.0]])])
    density = MCDEDensity(bandwidth=1.0, kernel="epanechnikov", interpolation=interpolation, preprocess="none").fit(x)
    assert density.stationary()[-1] == 0
    assert density.fitted_log_prob()[-1] == -math.inf
    assert density.transition_matrix()[-1, -1] == 1
    assert not density(torch.randn(50, 2) * 5).isnan().any()
    loss = density.nll()
    loss.backward()
    assert loss == math.inf
    assert density.log_bandwidth.grad.isfinite()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([[0.0, 1], [1, math.nan], [2, 3]], r"NaN at index \(1, 1\)"),
        ([0.0, 1, math.inf], "infinite"),
        ([[0.0, 1], [1, 2]], "at least 3 rows"),
        (np.zeros((4, 2, 2)), "shape"),
        (np.ones((5, 2)), "identical"),
        ([["a", "b"]] * 3, "numbers"),
        (np.ones((5, 2), complex), "real"),
    ],
)
def test_bad_data_is_named_and_leaves_the_module_as_it_was(x, message):
    density = MCDEDensity().fit(cloud(30, 2))
    before = {name: value.clone() for name, value in density.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        density.fit(x)
    assert_close(dict(density.state_dict()), before)


def test_a_fit_that_fails_late_leaves_the_module_as_it_was():
    x = cloud(30, 2)
    density = MCDEDensity(interpolation="linear").fit(x)
    before = density(x)
    with pytest.raises(ValueError, match="dimensions"):
        density.fit(cloud(30, 9))
    assert torch.equal(density(x), before)


@pytest.mark.parametrize(
    "option",
    [
        *(
            {name: "nope"}
            for name in (
                "bandwidth",
                "kernel",
                "metric",
                "interpolation",
                "preprocess",
                "backend",
                "boundary",
            )
        ),
        *({"bandwidth": value} for value in (0, -1.0, math.nan, None, True)),
        {"movement_bias": 1.5},
        {"sharpness": 0.5},
        {"bounds": [(1, 0)]},
        {"bounds": (0, 1)},
        {"n_samples": 1},
        {"seed": -1},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        MCDEDensity(**option)


def test_bad_calls_are_named():
    density = MCDEDensity()
    for call in (
        density.nll,
        density.stationary,
        density.normalizer,
        lambda: density([0.0]),
        lambda: density.sample(1),
    ):
        with pytest.raises(NotFittedError, match="fit"):
            call()
    density.fit(cloud(30, 2))
    with pytest.raises(ValueError, match="wrong width"):
        density(torch.zeros(4, 3))
    with pytest.raises(ValueError, match="NaN"):
        density([0.0, math.nan])
    with pytest.raises(ValueError, match="negative"):
        density.fit(cloud(30, 2), weights=-torch.ones(30))
    with pytest.raises(ValueError, match=r"x\[1, 0\] = 0 is outside"):
        MCDEDensity(bounds=[(0, None)], boundary="transform").fit([1.0, 0.0, 2.0])
