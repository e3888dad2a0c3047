"""What is particular to the torch back end: float32 products, their mending, and the user's matmul precision."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import reference
from tests.reductions.helpers import assert_same_gradients, exact, log_sum, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer, products
from torch_mcde.reductions.backends.torch_tiles import distances, steps, tiles

aten = torch.ops.aten


class Products(TorchDispatchMode):
    """Counts the multiplications in matrix products by dtype, and can round their float32 factors as TF32 does."""

    def __init__(self, tf32=False):
        super().__init__()
        self.tf32 = tf32
        self.counts = {torch.float32: 0, torch.float64: 0}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (aten.mm, aten.addmm, aten.addmm_, aten.mv, aten.addmv, aten.addmv_):
            *others, a, b = args
            if b.ndim == 2:
                self.counts[a.dtype] += a.numel() * b.shape[1]
            if self.tf32 and a.dtype == torch.float32:
                args = (*others, *((factor.view(torch.int32) & -(2**13)).view(torch.float32) for factor in (a, b)))
        return func(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TILE_SIDE", 128)


def wide_rows(name, device):
    """Rows about 60 bandwidths from the origin, where a float32 product is off by 0.02 at distance zero."""
    y = points(300, device, dim=36) * 10
    if name == "copies":
        y[150:] = y[:150]
    elif name == "near copies":
        y[150:] = y[:150] + points(150, device, dim=36) * torch.logspace(-2, 0, 150, device=device)[:, None]
    elif name == "clusters":
        y = y[torch.arange(300) % 3] + points(300, device, dim=36) * 0.1
    return y.float().double()


def mean_shift(x, y, kernel, log_w=None, skip=None):
    log_w = torch.zeros_like(y[:, 0]) if log_w is None else log_w
    return Reducer(RadialKernel(kernel), "torch", torch.float32).mean_shift(x, y, y.new_zeros(()), log_w, skip)


@pytest.mark.parametrize("name", ["plain", "copies", "near copies", "clusters"])
@pytest.mark.parametrize("has_float64", [True, False])
def test_the_exponential_kernel_is_accurate_on_wide_rows(name, has_float64, device, monkeypatch):
    for module in (distances, steps):
        monkeypatch.setattr(module, "has_float64", lambda device: has_float64)
    y = wide_rows(name, device).requires_grad_()
    h = y.new_ones(()).requires_grad_()
    for q in (None, y.detach()[:140]):
        ours, theirs = log_sum("torch", q, y, h, kernel="exponential"), exact(q, y, h, kernel="exponential")
        torch.testing.assert_close(ours, theirs, rtol=0, atol=3e-5)
        assert_same_gradients(ours, theirs, (y, h), 1e-4)

    y = y.detach()
    shares = reference.log_weights(y, 1.0, kernel="exponential").softmax(1)
    wanted = torch.einsum("ij,ijd->id", shares, y - y[:, None])
    found, _ = mean_shift(y, y, "exponential", skip=torch.arange(len(y), device=device))
    assert ((found - wanted).norm(dim=1) <= 1e-4 * wanted.norm(dim=1) + 1e-12).all()


@pytest.mark.parametrize("name", ["plain", "near copies"])
def test_wide_rows_take_no_float64_product(name, device):
    y = wide_rows(name, device).requires_grad_()
    with Products() as seen:
        log_sum("torch", None, y, 1.0, kernel="exponential").sum().backward()
    assert seen.counts[torch.float32] > 0
    assert seen.counts[torch.float64] == 0


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_the_mean_shift_of_embeddings_takes_two_float32_products(kernel, device):
    x = points(150, device, dim=130) * 0.3
    y = points(400, device, dim=130) * 0.3
    log_w = torch.rand_like(y[:, 0]).log()
    log_w[:200] = -math.inf  # a whole tile among them
    with Products() as seen:
        found, log_sums = mean_shift(x, y, kernel, log_w)
    assert seen.counts == {torch.float32: 2 * 150 * 400 * 130, torch.float64: 0}
    log_terms = reference.log_kernel(x, y, 1.0, kernel) + log_w
    torch.testing.assert_close(found, log_terms.softmax(1) @ y - x, rtol=0, atol=2e-6)
    torch.testing.assert_close(log_sums, log_terms.logsumexp(1), rtol=0, atol=5e-6)


def test_wide_sums_that_would_underflow_take_one_product(device):
    x = points(150, device, dim=130)
    y = points(400, device, dim=130)
    h = y.new_tensor(0.8).requires_grad_()
    with Products() as seen:
        ours = log_sum("torch", x, y, h)
    assert seen.counts == {torch.float32: 150 * 400 * 130, torch.float64: 0}
    theirs = exact(x, y, h)
    assert theirs.max() < -105
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4)
    assert_same_gradients(ours, theirs, (h,), 1e-4)


@pytest.mark.parametrize("metric", reference.NORMS)
def test_the_loop_over_axes_gives_the_distances(metric, device):
    x = points(200, device, dim=5)
    y = points(300, device, dim=5)
    metric = RadialKernel("gaussian", metric).metric
    wanted = torch.linalg.vector_norm(x[:, None] - y, metric.p, dim=2) ** metric.power
    torch.testing.assert_close(distances.rdist_by_differences(x, y, metric), wanted)


@pytest.fixture
def tf32_allowed(monkeypatch):
    set_precision = torch.set_float32_matmul_precision
    set_precision("high")
    monkeypatch.delattr(torch, "set_float32_matmul_precision")  # other threads rely on the setting
    yield
    set_precision("highest")


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_tf32_does_not_reach_the_results(kernel, as_on_a_gpu, tf32_allowed, monkeypatch):
    if as_on_a_gpu:
        monkeypatch.setattr(products, "_matmul_in_float64", products.matmul_by_parts)
    y = points(300, "cpu", dim=36).requires_grad_()
    theirs = exact(None, y, 1.0, kernel=kernel)
    with Products(tf32=True) as seen:
        ours = log_sum("torch", None, y, 1.0, kernel=kernel)
        torch.testing.assert_close(ours, theirs, rtol=0, atol=5e-5)
        assert_same_gradients(ours, theirs, (y,), 5e-5)
        found, _ = mean_shift(y, y, kernel, skip=torch.arange(len(y)))
    torch.testing.assert_close(
        found, reference.log_weights(y, 1.0, kernel=kernel).softmax(1) @ y - y, rtol=0, atol=5e-5
    )
    assert (seen.counts[torch.float64] == 0) == as_on_a_gpu
