import math

import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity

RULES = ["nll", "loo", "cv", "scott", "silverman"]


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
@pytest.mark.parametrize("kernel", ["gaussian", "uniform", "triweight"])
def test_fit_finds_the_minimum_of_the_nll(interpolation, kernel):
    density = MCDEDensity(interpolation=interpolation, kernel=kernel).fit(cloud(200, 3))
    curve = density.loss_curve(torch.logspace(-1.5, 1.5, 60))
    assert density.nll() <= curve.min() + (0.02 if kernel == "uniform" else 1e-4)
    assert_close(density.loss_curve([density.bandwidth.item()])[0], density.nll())


@pytest.mark.parametrize("n", [200, 5000])
def test_loo_minimises_the_leave_one_out_loss(n):
    x = cloud(n, 2)
    density = MCDEDensity(bandwidth="loo", preprocess="none", sharpness=1, backend="torch").fit(x)
    squares = torch.cdist(x, x).square().fill_diagonal_(math.inf)
    grid = density.bandwidth.detach() * torch.tensor([0.7, 0.85, 1, 1.15, 1.4])
    exact = torch.stack(
        [((n - 1) * 2 * math.pi * h**2).log() - (squares / (-2 * h**2)).logsumexp(1).mean() for h in grid]
    )
    assert exact.argmin() == 2
    assert_close(density.loss_curve(grid, rule="loo"), exact, rtol=0, atol=1e-6 if n == 200 else 0.02)


def test_cv_lands_near_loo():
    x = cloud(400, 2)
    cv, loo = (MCDEDensity(bandwidth=rule, sharpness=1).fit(x) for rule in ("cv", "loo"))
    assert cv.bandwidth.item() == pytest.approx(loo.bandwidth.item(), rel=0.25)
    assert cv.loss_curve(cv.bandwidth.item() * torch.tensor([0.9, 1, 1.1]), rule="cv").argmin() == 1


def test_nll_with_f1_falls_back_on_loo():
    x = cloud(100, 2)
    assert (
        MCDEDensity(interpolation="kde").fit(x).bandwidth == MCDEDensity(bandwidth="loo", sharpness=1).fit(x).bandwidth
    )


@pytest.mark.parametrize("preprocess", ["whiten", "standardize", "none"])
@pytest.mark.parametrize("interpolation", ["smooth", "nearest"])
@pytest.mark.parametrize("rule", RULES)
def test_every_rule_follows_the_scale_of_the_data(rule, interpolation, preprocess):
    x = cloud(60, 2)
    small, large = (
        MCDEDensity(bandwidth=rule, interpolation=interpolation, preprocess=preprocess, n_samples=4000).fit(x * s)(
            x[:20] * s
        )
        for s in (1, 1000)
    )
    assert_close(small, large + 2 * math.log(1000), rtol=0, atol=1e-4)


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_the_gradient_of_the_nll_includes_the_normaliser(interpolation, device):
    density = MCDEDensity(bandwidth=0.8, interpolation=interpolation).fit(cloud(100, 2, device))
    density.nll().backward()
    low, high = density.loss_curve([0.8 * math.exp(-1e-6), 0.8 * math.exp(1e-6)])
    assert density.log_bandwidth.grad.item() == pytest.approx((high - low).item() / 2e-6, abs=1e-4)


@pytest.mark.parametrize("interpolation", ["smooth", "linear", "nearest"])
def test_an_optimiser_loop_reaches_the_loss_of_fit(interpolation, device):
    x = cloud(150, 2, device, torch.float32)
    density = MCDEDensity(bandwidth=0.1, interpolation=interpolation, n_samples=8192)
    optimizer = torch.optim.Adam(density.parameters(), lr=0.08)  # made before the fit
    density.fit(x)
    for _ in range(120):
        optimizer.zero_grad()
        density.nll().backward()
        optimizer.step()
    assert density.nll().item() == pytest.approx(MCDEDensity(interpolation=interpolation).fit(x).nll().item(), abs=0.03)


def test_each_dimension_learns_its_own_bandwidth():
    def draw(n):
        return torch.stack([torch.randn(n), torch.randint(5, (n,)) + 0.05 * torch.randn(n)], 1)

    x, fresh = draw(400), draw(1000)
    shared, own = (MCDEDensity(per_dimension=flag).fit(x) for flag in (False, True))
    assert own.bandwidth[0] > 5 * own.bandwidth[1]
    assert own(fresh).mean() > shared(fresh).mean() + 0.3
