"""`MCDEDensity` as a layer: gradients, PyTorch's conventions, and a store that follows an encoder."""

import copy
import io
import math
import subprocess
import sys

import pytest
import torch
from scipy.stats import norm
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from tests.versions import STRICT_OR_NOT, free_size
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.functional import batch_nll
from torch_mcde.reductions import stable

BACKENDS = ["torch", "numba", "keops"]


@pytest.fixture
def passes(monkeypatch):
    """The number of pairs in each forward reduction."""
    sizes, real = [], stable.log_sums
    monkeypatch.setattr(stable, "log_sums", lambda b, p, *a: sizes.append(len(p.x) * len(p.y)) or real(b, p, *a))
    return sizes


@pytest.mark.parametrize("per_dimension", [False, True])
@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_in_queries_points_bandwidth_and_sharpness(backend, per_dimension, device):
    x = cloud(12, 3, device if backend != "numba" else "cpu")
    density = MCDEDensity(bandwidth=1.0, backend=backend, per_dimension=per_dimension, n_samples=300).fit(x)
    log_h, log_beta = density.log_bandwidth.detach() - 0.03, torch.tensor(0.37).to(x)

    def log_prob(q, points, log_h, log_beta):
        state = {"points": points, "log_bandwidth": log_h, "log_sharpness": log_beta}
        return functional_call(density, state, (q,))

    q = (x[:3] + 0.5).requires_grad_()
    assert gradcheck(log_prob, (q, x.clone().requires_grad_(), log_h.requires_grad_(), log_beta.requires_grad_()))
    assert gradcheck(log_prob, (q, x, log_h, log_beta))


@pytest.mark.parametrize("metric", reference.NORMS)
@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_gradients_are_finite_at_distance_zero_and_far_away(kernel, metric, device):
    x = cloud(40, 2, device, torch.float32)
    density = MCDEDensity(kernel=kernel, metric=metric, bandwidth=1.5, sharpness=1.3, n_samples=2000).fit(x)
    q = torch.cat([x[:3], x[:1] + 1e3, x[:1] + 1e15]).requires_grad_()
    log_prob = density(q)
    log_prob.sum().backward()
    assert q.grad.isfinite().all()
    assert density.log_bandwidth.grad.isfinite()
    if kernel not in reference.PROFILES:
        assert log_prob.isfinite().all()
        assert (q.grad[3:].sum(1) < 0).all()


def test_sharpening_beats_the_kde_but_not_the_truth():
    x, fresh = torch.randn(1000, 4), torch.randn(20_000, 4)
    ours, kde = (MCDEDensity(sharpness=s).fit(x)(fresh).mean().item() for s in ("auto", 1))
    assert kde + 0.05 < ours < norm.logpdf(fresh).sum(1).mean()


def test_sharpness_stays_at_one_in_hundreds_of_dimensions():
    density = MCDEDensity().fit(torch.randn(300, 200))
    density.nll().backward()
    assert (density.sharpness, density.log_sharpness.grad) == (1, 0)
    assert density.normalizer() == (0, 0, math.inf)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_a_fit_without_gradients_can_be_trained_later(mode, interpolation):
    x = cloud(60, 2)
    wanted = MCDEDensity(interpolation=interpolation, per_dimension=True).fit(x)
    with mode():
        density = MCDEDensity(interpolation=interpolation, per_dimension=True).fit(x + 0)
        assert not density(x + 0).requires_grad
    for module in (density, wanted):
        module.nll().backward()
    assert_close(density.log_bandwidth.grad, wanted.log_bandwidth.grad)


def test_results_follow_data_that_is_only_reordered_in_place():
    x, weights = cloud(30, 2), torch.arange(30) % 3 + 1.0
    density = MCDEDensity(bandwidth=0.5, sharpness=1).fit(x, weights=weights)
    density.points.data[:] = x.flip(0)
    density.weights.data[:] = density.weights.flip(0)
    assert_close(
        density.stationary().flip(0), MCDEDensity(bandwidth=0.5, sharpness=1).fit(x, weights=weights).stationary()
    )


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_nothing_is_made_on_the_default_device(interpolation, device):
    x = cloud(60, 2, device)

    def everything():
        density = MCDEDensity(interpolation=interpolation, per_dimension=True, bounds=[(-30, None), None]).fit(x)
        (density.nll() + density(x.clone().requires_grad_()).sum() + batch_nll(x)).backward()
        generator = torch.Generator().manual_seed(0)
        scorers = [OutlierScorer(method=method).fit(x) for method in ("auto", "local", "global")]
        return [
            *(density.log_bandwidth.grad, density.stationary(), density.transition_matrix()),
            *(density.sample(3, generator=generator), density.walk(3, generator=generator)),
            *(density.loss_curve([1.0], rule="cv"), density.update(x[:5])(x)),
            *(scorer.p_value(x) for scorer in scorers),
        ]

    with torch.device("meta"):
        found = everything()
    assert_close(found, everything())


@pytest.mark.parametrize("interpolation", ["smooth", "nearest"])
def test_scoring_a_few_rows_costs_only_their_own_pairs(interpolation, passes):
    x = cloud(500, 2)
    density = MCDEDensity(interpolation=interpolation).fit(x)
    passes.clear()
    first = density(x[:3])
    assert sum(passes) <= 3 * 500
    first.sum().backward()  # finds the derivatives in the bandwidth, once
    passes.clear()
    density(x[3:6]).sum().backward()
    assert sum(passes) <= 3 * 500


@pytest.mark.parametrize("strict", STRICT_OR_NOT)
@pytest.mark.parametrize("options", [{}, {"interpolation": "kde", "kernel": "biweight", "bounds": [(-30, None), None]}])
def test_export(options, strict):
    x = cloud(60, 2, dtype=torch.float32)
    density = MCDEDensity(**options).fit(x)
    density.log_bandwidth.data += 0.2
    with pytest.raises(RuntimeError, match="eval"):
        torch.export.export(density, (x,), strict=False).module()(x)
    program = torch.export.export(density.eval(), (x[:5],), dynamic_shapes=({0: free_size("rows")},), strict=strict)
    assert not (program.module()(x * math.nan) > -math.inf).any()
    if torch.__version__ >= "2.13":  # PyTorch 2.7 cannot save a program that has an infinite constant
        torch.export.save(program, file := io.BytesIO())
        program = torch.export.load(io.BytesIO(file.getvalue()))
    assert_close(program.module()(x), density(x), rtol=1e-4, atol=1e-4)


def test_update_follows_a_moving_encoder_in_bounded_memory(device):
    density, shift = MCDEDensity(), torch.zeros(2, device=device, requires_grad=True)
    for step in range(30):
        z = torch.randn(50, 2).to(device) + shift + step
        loss = -density.update(z, capacity=100)(z).mean()
        density.update(z[:0], capacity=100)
        loss.backward()
    assert density.points.shape == (100, 2)
    assert torch.equal(density.points[50:], z)
    assert not density.points.requires_grad
    assert density(z).mean() > -4 > -50 > density(z - 20).mean()
    assert reference.mass(density, [20, 20], [37, 37], 100) == pytest.approx(1, abs=0.01)
    before = copy.deepcopy(density.eval().state_dict())
    assert_close(density.update(z + 100).state_dict(), before)


def test_importing_is_quiet_and_light():
    code = (
        "import sys, torch, torch_mcde; torch_mcde.OutlierScorer().fit(torch.randn(300, 2));"
        "print([m for m in ('lightning', 'pykeops', 'matplotlib', 'pandas', 'numba') if m in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == ("[]\n", "")


@pytest.mark.parametrize("n", [10, 30, 300])
def test_the_loss_of_a_small_fit_is_near_the_held_out_loss(n):
    density = MCDEDensity().fit(torch.randn(n, 2))
    assert density.sharpness < 6
    assert density.nll().item() == pytest.approx(-density(torch.randn(2000, 2)).mean().item(), abs=1)


def test_update_remembers_its_capacity():
    x = torch.randn(100, 2)
    assert len(MCDEDensity().update(x, capacity=50).update(x).points) == 50
