"""The quick path of a query, beside brute force in float64 and beside the general path."""

import copy

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from tests.samples import cloud
from torch_mcde import MCDEDensity


class Operators(TorchDispatchMode):
    """Records each operator, with the size of its largest result."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        is_view = func.is_view or not isinstance(result, torch.Tensor)
        self.calls.append((func.overloadpacket.__name__, 0 if is_view else result.numel()))
        return result

    @property
    def host_syncs(self):
        waiting = {"_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "_unique2", "allclose"}
        return sum(name in waiting for name, _ in self.calls)

    @property
    def largest_result(self):
        return max(size for _, size in self.calls)


def kde_in_float64(density, q):
    """A Gaussian mixture with the covariance that the density's whitening and bandwidth stand for."""
    x = density.points.double()
    covariance = x.T.cov() * density.bandwidth.item() ** 2
    kernels = torch.distributions.MultivariateNormal(x, covariance)
    return kernels.log_prob(q.double()[:, None]).logsumexp(1) - torch.tensor(len(x)).log()


def nearly_collinear():
    x = torch.randn(300, 3)
    x[:, 2] = x[:, 0] + 0.01 * x[:, 2]
    return x


ROWS = {
    "plain": lambda: torch.randn(300, 16),
    "wide": lambda: torch.randn(400, 150),
    "far from the origin": lambda: torch.randn(300, 3) + 1e3,
    "tiny": lambda: torch.randn(300, 3) * 1e-15,
    "nearly collinear": nearly_collinear,
}


@pytest.mark.parametrize("bandwidth", [0.01, 0.7])
@pytest.mark.parametrize("name", ROWS)
def test_float32_rows_agree_with_brute_force(name, bandwidth):
    x = ROWS[name]()
    density = MCDEDensity(bandwidth=bandwidth, sharpness=1).fit(x)
    q = x[:20] + bandwidth * (x[20:40] - x[40:60]) / 2
    assert_close(density(q).double(), kde_in_float64(density, q), rtol=2e-5, atol=2e-3)


@pytest.mark.parametrize("needs_grad", [False, True])
@pytest.mark.parametrize("preprocess", ["whiten", "standardize"])
def test_values_and_gradients_are_those_of_the_general_path(preprocess, needs_grad):
    x = torch.cat([cloud(80, 3), torch.ones(80, 1)], 1)  # the last direction is flat
    density = MCDEDensity(preprocess=preprocess, n_samples=500).fit(x, weights=torch.arange(80) % 3)
    density.log_sharpness.data += 0.2
    q = (x[:7] + 1e-3 * torch.randn(7, 4)).requires_grad_(needs_grad)
    variables = [*density.parameters(), q][: 2 + needs_grad]
    density(q)
    with Operators() as seen:
        quick = density(q)
    assert seen.host_syncs == 1
    general = density.fitted_density().log_prob(q)
    assert_close(quick, general)
    assert_close(*(torch.autograd.grad(result.sin().sum(), variables) for result in (quick, general)))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_warm_query_waits_once_and_makes_nothing_as_large_as_the_points(mode):
    density, q = MCDEDensity().fit(torch.randn(500, 16)), torch.randn(2, 16)
    with mode():
        density(q)
        with Operators() as seen:
            density(q)
    assert seen.host_syncs == 1
    assert seen.largest_result == 2 * 500


def test_a_backward_pass_after_an_optimisers_step_is_of_the_old_parameters():
    density, q = MCDEDensity(n_samples=500).fit(cloud(50, 2)), cloud(5, 2)
    twin = copy.deepcopy(density)
    loss = density(q).sum()
    with torch.no_grad():
        density.log_bandwidth += 0.5
    loss.backward()
    twin(q).sum().backward()
    assert_close(density.log_bandwidth.grad, twin.log_bandwidth.grad)


def test_a_query_that_is_not_finite_is_named_also_when_the_path_is_warm():
    density, q = MCDEDensity().fit(torch.randn(100, 3)), torch.randn(4, 5, 3)
    density(q)
    q[2, 1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"NaN at index \(2, 1, 0\)"):
        density(q)


def test_a_lower_matmul_precision_does_not_reach_it():
    density, q = MCDEDensity().fit(torch.randn(300, 64)), torch.randn(40, 64)
    wanted = density(q)
    torch.set_float32_matmul_precision("medium")
    try:
        assert_close(density(q), wanted, rtol=0, atol=2e-4)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_general_path_keeps_its_scaled_points_until_the_bandwidth_moves():
    x, q = torch.randn(3000, 60), torch.randn(2, 60)
    density = MCDEDensity(bandwidth=1.0, sharpness=1, kernel="exponential", metric="manhattan").fit(x)
    density(q)
    with Operators() as seen:
        density(q)
    assert not any(name in ("div", "_to_copy") and size >= x.numel() for name, size in seen.calls)
    density.log_bandwidth.data += 0.3
    assert_close(density(q), copy.deepcopy(density)(q))


@pytest.mark.parametrize("in_query", [False, True])
def test_gradients_that_are_taken_under_autocast_keep_their_precision(in_query):
    x = torch.randn(500, 32)
    density, q = MCDEDensity(sharpness=1).fit(x), (x[:16] + 0.3 * torch.randn(16, 32)).requires_grad_(in_query)
    variables = [density.log_bandwidth, q][: 1 + in_query]
    wanted = torch.autograd.grad(density(q).sum(), variables)
    with torch.autocast("cpu"):
        assert_close(torch.autograd.grad(density(q).sum(), variables), wanted, rtol=1e-5, atol=1e-5)


def test_activation_checkpointing_after_an_optimisers_step():
    density, q = MCDEDensity(n_samples=500).fit(cloud(50, 2)), cloud(5, 2).requires_grad_()
    density.log_sharpness.data += 0.2
    found = torch.autograd.grad(checkpoint(density, q, use_reentrant=False).sum(), q)
    assert_close(found, torch.autograd.grad(density(q).sum(), q))
