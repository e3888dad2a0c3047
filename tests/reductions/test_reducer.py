"""Every back end against brute force in float64."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from torch.utils._python_dispatch import TorchDispatchMode

from tests import reference
from tests.reductions.helpers import COMPILED_PAIRS, PAIRS, assert_same_gradients, exact, hard_case, log_sum, points
from tests.versions import needs_hook_stack
from torch_mcde import MCDEDensity
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer, stable


@pytest.mark.parametrize(("kernel", "metric"), PAIRS)
def test_sums_and_gradients_match_brute_force(backend, kernel, metric, device, request):
    if backend != "torch" and (kernel, metric) not in COMPILED_PAIRS and not request.config.getoption("--all-compiled"):
        pytest.skip("needs --all-compiled")
    y, x = points(600, device).requires_grad_(), points(70, device).requires_grad_()
    h = torch.tensor(0.9, dtype=torch.float64, device=device, requires_grad=True)
    options = {"log_w": torch.rand_like(y[:, 0]).log(), "kernel": kernel, "metric": metric}
    for q, inputs in ((None, (y, h)), (x, (x, y, h))):
        ours, theirs = log_sum(backend, q, y, h, dtype=torch.float64, **options), exact(q, y, h, **options)
        torch.testing.assert_close(ours, theirs, rtol=1e-10, atol=1e-10)
        assert_same_gradients(ours, theirs, inputs, 1e-8)


@pytest.mark.parametrize("metric", reference.NORMS)
def test_nearest_neighbours(backend, metric, device):
    y = hard_case("tight clusters", device) * 1e-4 + torch.tensor([1e4, 0, 0], device=device)
    distance = -reference.log_weights(y, 1.0, kernel="exponential", metric=metric)
    reducer = Reducer(RadialKernel("gaussian", metric), backend, torch.float32)
    found = reducer.nearest(y, y, 5, skip=torch.arange(len(y), device=device))
    assert torch.equal(found, distance.topk(5, largest=False).indices)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        tensors = out if isinstance(out, tuple | list) else [out]
        self.size = max([self.size, *(t.numel() for t in tensors if isinstance(t, torch.Tensor))])
        return out


@pytest.mark.parametrize("interpolation", ["smooth", "nearest"])
def test_no_pass_holds_a_square_matrix(interpolation):
    x, saved = torch.randn(3000, 2), []
    with (
        LargestTensor() as largest,
        torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t),
    ):
        density = MCDEDensity(bandwidth=0.4, interpolation=interpolation, backend="torch").fit(x)
        (density.nll() + density(x.requires_grad_()).sum()).backward()
    assert largest.size < 3000**2 / 8
    assert sum(t.numel() for t in saved) < 3000**2 / 8


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
@needs_hook_stack
def test_no_second_derivative_holds_a_square_matrix(metric):
    y = points(2500, "cpu", dim=2).requires_grad_()
    saved = []
    with (
        LargestTensor() as largest,
        torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t),
    ):
        (first,) = torch.autograd.grad(log_sum("auto", None, y, 0.4, metric=metric).sum(), y, create_graph=True)
        torch.autograd.grad(first.square().sum(), y, create_graph=True)
    assert largest.size < 2500**2 / 8
    assert sum(t.numel() for t in saved) < 20 * y.numel()


def test_hessians_of_many_queries_hold_no_square_matrix():
    y = points(4000, "cpu", dim=2)
    with LargestTensor() as largest:
        torch.vmap(torch.func.hessian(lambda q: log_sum("auto", q[None], y, 0.4)[0]))(y[:400])
    assert largest.size < 400 * 4000 / 2


@pytest.mark.parametrize("name", ["plain", "lonely point", "lonely twins", "wild value", "tight clusters"])
@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "triangular"])
def test_small_sums_are_accurate(name, kernel):
    y = hard_case(name, "cpu")[:60].repeat(1, 4).requires_grad_()
    for q in (None, y.detach()[10:30] + 0.01):
        ours, theirs = log_sum("auto", q, y, 3.0, kernel=kernel), exact(q, y, 3.0, kernel=kernel)
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-4)
        assert_same_gradients(ours, theirs, (y,), 1e-3)


@pytest.mark.parametrize(("backend", "n", "n_passes"), [("auto", 100, 0), ("auto", 1000, 1), ("torch", 100, 1)])
def test_passes_of_a_sum_with_its_gradient_in_the_bandwidth(backend, n, n_passes, monkeypatch):
    passes = []
    real = stable.log_sums
    monkeypatch.setattr(stable, "log_sums", lambda *arguments: passes.append(1) or real(*arguments))
    monkeypatch.delattr(stable, "gradients")
    y = points(n, "cpu")
    h = y.new_tensor(0.5).requires_grad_()
    assert_same_gradients(log_sum(backend, None, y, h), exact(None, y, h), (h,), 1e-3)
    assert len(passes) == n_passes


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_mean_shift_steps_to_the_weighted_mean(backend, kernel, device):
    x = points(40, device)
    y = points(300, device)
    log_w = torch.rand_like(y[:, 0]).log() + 5
    skip = torch.arange(40, device=device)
    skip[0] = -1  # this row leaves nothing out
    log_terms = reference.log_kernel(x, y, 0.7, kernel) + log_w
    log_terms[skip[1:], skip[1:]] = -torch.inf

    reducer = Reducer(RadialKernel(kernel), backend, torch.float64)
    steps, log_sums = reducer.mean_shift(x, y, x.new_tensor(0.7).log(), log_w, skip)
    torch.testing.assert_close(steps, log_terms.softmax(1) @ y - x)
    torch.testing.assert_close(log_sums, log_terms.logsumexp(1))


@pytest.mark.parametrize(("metric", "name"), [("euclidean", "euclidean"), ("manhattan", "cityblock")])
@pytest.mark.parametrize(("least", "method"), [(0.0, "lower"), (1.0, "midpoint")])
def test_the_median_distance_is_that_between_unequal_rows(metric, name, least, method, device):
    sample = points(40, device)
    sample[20:] = sample[0]
    distances = pdist(sample.cpu(), name)
    reducer = Reducer(RadialKernel(metric_name=metric))
    wanted = np.quantile(distances[distances > least], 0.5, method=method)
    assert reducer.median_distance(sample, least=least, method=method) == pytest.approx(wanted)
    assert reducer.median_distance(sample[20:], least=least) == least
