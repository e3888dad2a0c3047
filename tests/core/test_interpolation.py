"""Each interpolation against SciPy, scikit-learn or its formula."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.stats import gaussian_kde
from sklearn.neighbors import KernelDensity
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity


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


def test_smooth_is_the_kde_to_the_power_of_the_sharpness():
    x, q = torch.randn(230, 2, dtype=torch.float64).split(200)
    density = MCDEDensity(preprocess="none").fit(x)
    h, beta = density.bandwidth.item(), density.sharpness.item()
    offsets = torch.cat(
        [
            density(q) - beta * reference.log_kernel(q, x, h).logsumexp(1),
            density.fitted_log_prob() - beta * reference.log_weights(x, h).logsumexp(1),
        ]
    )
    assert beta > 1.1
    assert offsets.std() < 1e-9
