"""Every back end against brute force in float64."""

import itertools
import math
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import reference
from torch_mcde import MCDEDensity
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer, choice, keops, tiles

PAIRS = list(itertools.product(reference.KERNELS, reference.NORMS))
# KeOps and Numba compile for seconds for each formula, so by default each kernel meets one metric.
COMPILED_PAIRS = list(zip(reference.KERNELS, itertools.cycle(reference.NORMS)))


@pytest.fixture(params=["torch", "numba", "keops"])
def backend(request, device):
    if request.param == "numba" and device.type != "cpu":
        pytest.skip("Numba runs on the CPU alone")
    return request.param


def log_sum(backend, x, y, h, log_w=None, dtype=torch.float32, kernel="gaussian", metric="euclidean"):
    log_w = torch.zeros_like(y[:, 0]) if log_w is None else log_w
    log_h = torch.as_tensor(h, dtype=torch.float64, device=y.device).log()
    return Reducer(RadialKernel(kernel, metric), backend, dtype).log_sum(x, y, log_h, log_w)


def exact(x, y, h, log_w=0.0, **options):
    terms = reference.log_weights(y, h, **options) if x is None else reference.log_kernel(x, y, h, **options)
    terms = terms + log_w
    empty = (terms == -math.inf).all(1)
    return terms.masked_fill(empty[:, None], 0).logsumexp(1).masked_fill(empty, -math.inf)


def points(n, device, dim=3):
    return torch.randn(n, dim, dtype=torch.float64).to(device)


def assert_same_gradients(ours, theirs, inputs, tolerance):
    mix = torch.randn_like(ours)
    found, wanted = (torch.autograd.grad(out.nan_to_num(neginf=0) @ mix, inputs) for out in (ours, theirs))
    for a, b in zip(found, wanted, strict=True):
        torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance * max(1, b.abs().max().item()))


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


@pytest.mark.parametrize(("kernel", "metric"), COMPILED_PAIRS)
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_float32_is_close_for_every_kernel(backend, kernel, metric):
    y, options = points(600, "cpu").requires_grad_(), {"kernel": kernel, "metric": metric}
    ours, theirs = log_sum(backend, None, y, 0.9, **options), exact(None, y, 0.9, **options)
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=2e-4)


def hard_case(name, device):
    y = points(1100, device)
    if name == "lonely point":
        y[7] = 40.0
    elif name == "lonely twins":
        y[7], y[8] = 3e4, 3e4 + 0.2
    elif name == "wild value":
        y[7, 0] = 1e12
    elif name == "tight clusters":
        y[::2] += 1e4
        y[1::2] -= 1e4
    elif name == "all lonely":
        y *= 300
    elif name == "repeated rows":
        y[500:] = y[:600].clone()
    return y


@pytest.mark.parametrize(
    "name",
    ["plain", "lonely point", "lonely twins", "wild value", "tight clusters", "all lonely", "repeated rows"],
)
def test_hard_cases_in_float32(backend, name, device):
    y = hard_case(name, device).requires_grad_()
    h = torch.tensor([0.3, 0.4, 0.5], dtype=torch.float64, device=device, requires_grad=True)
    for q in (None, y.detach()[:40] + 0.1):
        ours, theirs = log_sum(backend, q, y, h), exact(q, y, h)
        torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=2e-4)
        assert_same_gradients(ours, theirs, (y, h), 1e-3)


def test_zero_and_tiny_weights(backend, device):
    y = points(300, device)
    log_w = torch.zeros_like(y[:, 0])
    log_w[:100], log_w[100:299] = -math.inf, -200.0
    torch.testing.assert_close(log_sum(backend, None, y, 0.1, log_w), exact(None, y, 0.1, log_w), rtol=1e-5, atol=2e-4)


@pytest.mark.parametrize("metric", reference.NORMS)
def test_nearest_neighbours(backend, metric, device):
    y = hard_case("tight clusters", device) * 1e-4 + torch.tensor([1e4, 0, 0], device=device)
    distance = -reference.log_weights(y, 1.0, kernel="exponential", metric=metric)
    reducer = Reducer(RadialKernel("gaussian", metric), backend, torch.float32)
    found = reducer.nearest(y, y, 5, skip=torch.arange(len(y), device=device))
    assert torch.equal(found, distance.topk(5, largest=False).indices)


def test_non_contiguous_inputs_keep_their_gradients(backend, device):
    base = points(6, device, dim=200).requires_grad_()
    y, x = base[::2].T, base[1::2, ::5].T
    assert_same_gradients(log_sum(backend, x, y, 0.7), exact(x, y, 0.7), (base,), 1e-4)


def test_reduced_matmul_precision_does_not_reach_the_sums():
    y = points(700, "cpu", dim=64)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            ours = log_sum("torch", None, y, 2.0)
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(ours, exact(None, y, 2.0), rtol=0, atol=1e-4)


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


@pytest.fixture
def on_windows(monkeypatch):
    def clear():
        keops.problem.cache_clear()
        choice._for_gpu.cache_clear()

    clear()
    monkeypatch.setattr(keops, "sys", type("sys", (), {"platform": "win32"}))
    yield
    clear()


def test_auto_warns_once_and_takes_torch_where_keops_cannot_work(on_windows, recwarn):
    assert choice._for_gpu("cuda") is choice._for_gpu("cuda") is tiles
    assert [str(w.message) for w in recwarn] == ['KeOps does not support Windows. Using backend="torch" instead.']


def test_explicit_keops_says_why_it_cannot_work(on_windows):
    with pytest.raises(RuntimeError, match="does not support Windows"):
        MCDEDensity(backend="keops").fit(torch.randn(20, 2))


@pytest.mark.skipif(sys.platform == "win32", reason="KeOps does not import on Windows")
def test_auto_takes_keops_for_a_gpu_where_it_works(monkeypatch):
    monkeypatch.setattr(choice, "_keops_problem", lambda device_type: keops.problem("cpu"))
    assert choice._for_gpu.__wrapped__("cuda") is keops
    assert "mps" in keops.problem("mps")
