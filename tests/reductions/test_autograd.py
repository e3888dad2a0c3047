"""The sum's derivatives of every order and mode, and what they make of a remembered sum."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

from tests import reference
from tests.reductions.helpers import PAIRS, assert_same_gradients, exact, log_sum, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Memo, Reducer, autograd


def test_non_contiguous_inputs_keep_their_gradients(backend, device):
    base = points(6, device, dim=200).requires_grad_()
    y, x = base[::2].T, base[1::2, ::5].T
    assert_same_gradients(log_sum(backend, x, y, 0.7), exact(x, y, 0.7), (base,), 1e-4)


def test_a_sum_remembered_without_gradients_still_has_one_in_the_bandwidth():
    y = points(100, "cpu")
    log_w = torch.zeros_like(y[:, 0])
    log_h = y.new_tensor(-0.5).requires_grad_()
    reducer = Reducer(RadialKernel(), "torch", torch.float64)
    memo = Memo()
    with torch.no_grad():
        reducer.log_sum(None, y, log_h, log_w, memo=memo)
    remembered = reducer.log_sum(None, y, log_h, log_w, memo=memo)
    assert_same_gradients(remembered, exact(None, y, log_h.exp()), (log_h,), 1e-8)

    wider = reducer.log_sum(None, y, log_h + 1, log_w, memo=memo)
    assert_close(wider, exact(None, y, (log_h + 1).exp()))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(autograd, "BLOCK_ELEMENTS", 1)


def weighted_sums(backend, kernel="gaussian", metric="euclidean", device="cpu"):
    """Our sum and brute force, as functions of `(x, y, log_h)`, for 4 queries and 7 points, one without weight."""
    log_w = torch.linspace(-1, 2, 7, dtype=torch.float64, device=device)
    log_w[2] = -math.inf
    skip = torch.tensor([3, -1, 0, 6], device=device)
    reducer = Reducer(RadialKernel(kernel, metric), backend, torch.float64)

    def ours(x, y, log_h):
        return reducer.log_sum(x, y, log_h, log_w, None if x is None else skip)

    def theirs(x, y, log_h):
        columns = torch.arange(7, device=device)
        kept = columns != (columns if x is None else skip)[:, None]
        rows = y if x is None else x
        # A pair that is left out is moved apart, since the norm has no second derivative at zero.
        differences = (rows[:, None] - y).where(kept[..., None], 1.0).flatten(0, 1)
        terms = reference.log_kernel(differences, y.new_zeros(1, y.shape[1]), log_h.exp(), kernel, metric)
        return (terms.view(kept.shape) + log_w).where(kept, -math.inf).logsumexp(1)

    return ours, theirs


def arguments(device="cpu", dim=3, h_shape=()):
    log_h = torch.rand(h_shape, dtype=torch.float64).to(device) / 4 + math.log(dim)
    return points(4, device, dim) / 2, points(7, device, dim) / 2, log_h


def penalty_gradients(function, x, y, log_h):
    """The gradients of the squared norm of the gradients."""
    x, y, log_h = (None if value is None else value.detach().requires_grad_() for value in (x, y, log_h))
    inputs = [value for value in (x, y, log_h) if value is not None]
    first = torch.autograd.grad(function(x, y, log_h).square().sum(), inputs, create_graph=True)
    return torch.autograd.grad(sum(part.square().sum() for part in first), inputs)


@pytest.mark.parametrize(("kernel", "metric"), PAIRS)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_second_derivatives_match_brute_force(backend, kernel, metric, small_blocks):
    ours, theirs = weighted_sums(backend, kernel, metric)
    for dim, h_shape in ((3, ()), (20, (20,))):
        x, y, log_h = arguments(dim=dim, h_shape=h_shape)
        for q in (x, None):
            assert_close(penalty_gradients(ours, q, y, log_h), penalty_gradients(theirs, q, y, log_h))

        on_a_point_and_far_away = torch.cat([y[:2], y[:1] + 1e3, y[:1] + 1e15])
        for q in (y[:4], on_a_point_and_far_away):
            found = penalty_gradients(lambda *inputs: ours(*inputs).clamp_min(-100), q, y, log_h)
            assert all(part.abs().max() < 1e12 for part in found)


def test_gradgradcheck_in_both_modes(backend, device):
    ours, _ = weighted_sums(backend, device=device)
    x, y, log_h = (value.requires_grad_() for value in arguments(device))
    assert gradcheck(ours, (x, y, log_h), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(ours, (x, y, log_h), check_fwd_over_rev=True, fast_mode=True)
    assert gradgradcheck(lambda y, log_h: ours(None, y, log_h), (y, log_h), fast_mode=True)
    assert gradgradcheck(lambda log_h: ours(x.detach(), y.detach(), log_h), log_h)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("dim", [1, 3, 20])
@pytest.mark.parametrize(("kernel", "curvature"), [("gaussian", -1), ("biweight", -4), ("cosine", -(math.pi**2) / 4)])
def test_a_smooth_kernel_keeps_its_curvature_at_distance_zero(backend, dim, kernel, curvature):
    y = points(1, "cpu", dim)
    metric = "manhattan" if dim == 1 else "euclidean"
    found = torch.autograd.functional.hessian(
        lambda q: log_sum(backend, q[None], y, 1.0, dtype=torch.float64, kernel=kernel, metric=metric)[0], y[0]
    )
    assert_close(found, curvature * torch.eye(dim, dtype=torch.float64))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_second_derivatives_far_from_the_origin(backend):
    ours, theirs = weighted_sums(backend)
    x, y, log_h = arguments()
    found = penalty_gradients(ours, x + 1e7, y + 1e7, log_h)
    assert_close(found, penalty_gradients(theirs, x, y, log_h), rtol=1e-5, atol=1e-5)


EVERY = (0, 1, 2)
TRANSFORMS = {
    "jacrev": lambda f: jacrev(f, EVERY),
    "jacfwd": lambda f: jacfwd(f, EVERY),
    "hessian": lambda f: hessian(f, EVERY),
    "reverse over reverse": lambda f: jacrev(jacrev(f, EVERY), EVERY),
    "reverse over forward": lambda f: jacrev(jacfwd(f, EVERY), EVERY),
    "forward over forward": lambda f: jacfwd(jacfwd(f, EVERY), EVERY),
    "third order": lambda f: jacrev(jacrev(jacrev(f, 2), 0), 1),
    "third order, forward": lambda f: jacfwd(jacfwd(jacfwd(f, 2), 2), 0),
    "among the points": lambda f: hessian(lambda x, y, log_h: f(None, y, log_h), (1, 2)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_match_brute_force(name, small_blocks):
    ours, theirs = map(TRANSFORMS[name], weighted_sums("torch"))
    inputs = arguments()
    assert_close(ours(*inputs), theirs(*inputs))


@pytest.mark.parametrize("in_dims", [(1, None, None), (None, 0, None), (None, None, 0), (0, 2, 0)])
def test_vmap_over_queries_points_and_bandwidths(backend, in_dims, device):
    batch = [
        value if dim is None else torch.stack([value, value * 0.9], dim)
        for value, dim in zip(arguments(device), in_dims, strict=True)
    ]

    def results(function):
        def total(*inputs):
            return function(*inputs).square().sum()

        return [
            *(vmap(f, in_dims)(*batch) for f in (function, grad(total), grad(total, EVERY), hessian(total))),
            grad(lambda *inputs: vmap(total, in_dims)(*inputs).sum(), EVERY)(*batch),
            penalty_gradients(vmap(function, in_dims), *batch),
        ]

    ours, theirs = weighted_sums(backend, device=device)
    assert_close(results(ours), results(theirs))


def test_the_vectorized_jacobian_of_autograd():
    inputs = arguments()
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        found, wanted = (
            derivative(lambda *inputs, f=f: f(*inputs).square().sum(), inputs, vectorize=True)
            for f in weighted_sums("torch")
        )
        assert_close(found, wanted)
