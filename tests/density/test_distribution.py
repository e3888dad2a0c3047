"""The moments and reparameterised samples of `distribution()`, beside quadrature."""

import pytest
import torch
from torch.testing import assert_close

from torch_mcde import MCDEDensity


def by_quadrature(density):
    low = -8 if density.frame.bounds is None else 0
    grid = torch.linspace(low, 25, 4000, dtype=torch.float64)
    log_f = density(grid)
    f = log_f.exp()
    mean = torch.trapezoid(f * grid, grid)
    variance = torch.trapezoid(f * (grid - mean) ** 2, grid)
    return torch.stack([mean, variance, -torch.trapezoid(f * log_f.nan_to_num(neginf=0), grid)])


@pytest.mark.parametrize("options", [{"sharpness": 1}, {"sharpness": 2}, {"sharpness": 1, "bounds": [(0, None)]}])
def test_moments_and_their_gradients(options):
    x = torch.distributions.Gamma(2.0, 1.0).sample((60,)).double()
    density = MCDEDensity(bandwidth=0.6, **options).fit(x)
    view = density.distribution()
    found = torch.stack([view.mean[0], view.variance[0], view.entropy()])
    wanted = by_quadrature(density)
    assert_close(found, wanted, rtol=0.05, atol=0)
    assert_close(
        *(torch.autograd.grad(moments[2], density.log_bandwidth) for moments in (found, wanted)), rtol=0, atol=0.04
    )


def test_the_mean_of_a_plain_kde_is_exact():
    x, weights = torch.randn(30, 3), torch.rand(30)
    assert_close(MCDEDensity(sharpness=1).fit(x, weights=weights).distribution().mean, weights @ x / weights.sum())


def test_rsample_carries_the_bandwidths_gradient():
    x = torch.randn(50, 2)
    density = MCDEDensity(bandwidth=2.0, sharpness=1, preprocess="none").fit(x)
    view = density.distribution()
    assert view.has_rsample
    view.rsample((100, 200)).flatten(0, 1).var(0).sum().backward()
    assert density.log_bandwidth.grad.item() == pytest.approx(2 * 2 * 2.0**2, rel=0.05)  # of var(x) + D h²


def test_what_has_no_closed_form_says_so():
    view = MCDEDensity(sharpness=2).fit(torch.randn(50, 1)).distribution()
    assert not view.has_rsample
    with pytest.raises(NotImplementedError, match="sharpness=1"):
        view.rsample()
    with pytest.raises(NotImplementedError, match="no closed form"):
        _ = view.mode
    for ask in (view.cdf, view.icdf):
        with pytest.raises(NotImplementedError, match=r"sharpness 2.*AdaptiveDensity"):
            ask(torch.zeros(1))
    with pytest.raises(NotImplementedError, match="joint cdf"):
        MCDEDensity(sharpness=1).fit(torch.randn(50, 2)).distribution().cdf(torch.zeros(2))
