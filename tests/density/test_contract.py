"""What `MCDEDensity` and `AdaptiveDensity` both promise."""

import copy
import io
import math
import pickle

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian as autograd_hessian
from torch.func import functional_call, grad, hessian, vmap
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close

from tests import reference
from tests.samples import box, cloud
from tests.versions import STRICT_OR_NOT, free_size
from torch_mcde import AdaptiveDensity, MCDEDensity, NotFittedError


@pytest.fixture(params=[MCDEDensity, AdaptiveDensity])
def kind(request):
    return request.param


def bent(n, dtype=torch.float64):
    """Rows on a curve, for which kernels earn a place beside plain normals."""
    t = torch.randn(n, dtype=dtype)
    return torch.stack([t, (3 * t).sin() + 0.05 * torch.randn_like(t)], 1) * 3 + 5


def test_the_distribution_view(kind):
    density = kind().fit(cloud(50, 2))
    view = density.distribution()
    draws = view.sample((4, 5))
    assert (draws.shape, view.sample().shape, view.event_shape) == ((4, 5, 2), (2,), (2,))
    assert_close(view.log_prob(draws), density(draws))
    assert torch.equal(*(density.sample(5, generator=torch.Generator().manual_seed(1)) for _ in range(2)))


def test_whole_weights_act_as_repeats_and_zero_as_removal(kind):
    x, q, counts = cloud(40, 2), cloud(10, 2), torch.randint(4, (40,))
    weighted, repeated = kind().fit(x, weights=counts), kind().fit(x.repeat_interleave(counts, 0))
    assert_close(weighted(q), repeated(q), rtol=1e-6, atol=1e-6)
    assert weighted.nll().isfinite()


def test_shapes(kind):
    density = kind().fit(cloud(30, 2).numpy())
    assert [density(torch.zeros(s)).shape for s in [(2,), (0, 2), (4, 3, 2)]] == [(), (0,), (4, 3)]
    density.fit(torch.randn(30))
    assert [density(torch.zeros(s)).shape for s in [(), (5,), (5, 1), (4, 5, 1)]] == [(), (5,), (5,), (4, 5)]


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_dtypes_and_autocast(kind, half):
    x = cloud(100, 3).to(half)
    density, wanted = kind().fit(x), kind().fit(x.float())(x.float())
    with torch.autocast("cpu", half):
        assert torch.equal(kind().fit(x)(x), wanted)
    assert torch.equal(density.to(half)(x), wanted)
    assert_close(density.double()(x), wanted.double(), rtol=0, atol=0.02)


def test_fit_keeps_its_own_copy_of_the_rows(kind):
    x = cloud(30, 2)
    density, q = kind().fit(x), x.clone()
    before = density(q)
    x += 5
    assert torch.equal(density(q), before)


def test_compile_follows_the_parameters(kind):
    x = cloud(60, 2, dtype=torch.float32)
    model = nn.Sequential(nn.Linear(2, 2), kind().fit(x))
    compiled = torch.compile(model, backend="aot_eager")
    for _ in range(2):
        found, wanted = (torch.autograd.grad(m(x).sum(), list(model.parameters())) for m in (compiled, model))
        assert_close(found, wanted)
        model[1].log_bandwidth.data += 0.2


def test_it_integrates_to_one_and_its_samples_follow_it(kind):
    x = cloud(100, 2)
    density = kind().fit(x)
    low, high = box(x, 5)
    assert reference.mass(density, low, high, 150) == pytest.approx(1, abs=0.02)
    middle = x.median(0).values
    share = (density.sample(10_000) < middle).all(1).double().mean().item()
    assert reference.mass(density, low, middle.tolist(), 150) == pytest.approx(share, abs=0.02)


def test_the_loss_leads_a_bandwidth_back(kind):
    density = kind().fit(bent(100))
    best = density.nll().item()
    assert_close(density.nll(), -density.fitted_log_prob().mean())
    density.log_bandwidth.data += 1
    assert density.nll() > best + 0.3
    optimizer = torch.optim.SGD([density.log_bandwidth], lr=0.15)
    for _ in range(12):
        optimizer.zero_grad()
        density.nll().backward()
        optimizer.step()
    assert density.nll() < best + 0.05


def test_frames_are_matched_by_name(kind):
    frame = pd.DataFrame(cloud(40, 2).numpy(), columns=["a", "b"])
    density = kind().fit(frame)
    assert_close(density(frame.assign(other="x")[["other", "b", "a"]]), density(frame.to_numpy()))
    with pytest.raises(ValueError, match="column b"):
        density(frame[["a"]])


def test_bad_input_is_refused_and_changes_nothing(kind):
    x = cloud(30, 2)
    for ask in (lambda d: d(x), lambda d: d.sample(1), lambda d: d.nll(), lambda d: d.marginal(0), lambda d: d.plot()):
        with pytest.raises(NotFittedError, match=kind.__name__):
            ask(kind())
    density = kind().fit(x)
    before = density(x)
    for rows, message in [(x * math.nan, "NaN"), (x[:2], "at least 3"), (x * 0, "identical"), (x * 1e200, "too large")]:
        with pytest.raises(ValueError, match=message):
            density.fit(rows)
    for ask in (density, vmap(density)):
        with pytest.raises(ValueError, match="finite"):
            ask(x * math.inf)
    with pytest.raises(ValueError, match="width"):
        density(x[:, :1])
    assert torch.equal(density(x), before)
    density.log_bandwidth.data.fill_(math.nan)
    with pytest.raises(ValueError, match="log_bandwidth"):
        density(x)


def test_a_fit_repeats_and_leaves_the_global_random_state(kind):
    x = bent(80)
    state = torch.get_rng_state()
    assert_close(kind().fit(x)(x), kind().fit(x.flip(0))(x), rtol=0, atol=1e-6)
    assert torch.equal(torch.get_rng_state(), state)


def test_what_is_saved_gives_the_same_results(kind):
    x = bent(60)
    density = kind().fit(x)
    density.log_bandwidth.data += 0.1
    torch.save(density.state_dict(), file := io.BytesIO())
    loaded = kind().fit(cloud(20, 3, dtype=torch.float32))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    averaged = AveragedModel(density)
    averaged.update_parameters(density)
    for twin in (loaded, pickle.loads(pickle.dumps(density)), copy.deepcopy(density), averaged.module):
        assert_close([twin(x), twin.nll()], [density(x), density.nll()])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_module_from_either_mode_can_be_trained(kind, mode):
    x = bent(60)
    with mode():
        density = kind().fit(x + 0)
        assert not density(x + 0).requires_grad
        assert not density.nll().requires_grad
    gradients = [torch.autograd.grad(d.nll() + d(x).sum(), d.log_bandwidth) for d in (density, kind().fit(x))]
    assert_close(*gradients)


@pytest.mark.parametrize("backend", ["torch", "keops"])
def test_back_ends_agree(kind, backend, device):
    x = bent(60).to(device)
    density, twin = kind().fit(x), kind(backend=backend)
    twin.load_state_dict(density.state_dict())
    q = (x[:5] + 0.1).requires_grad_()
    results = [module.to(device)(q) for module in (density, twin)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result.sum(), q) for result in results))


def test_derivatives_in_the_queries_the_bandwidth_and_the_points(kind):
    density = kind().fit(bent(40))

    def log_prob(q, log_bandwidth, points):
        return functional_call(density, {"log_bandwidth": log_bandwidth, "points": points}, (q,))

    tensors = [
        t.detach().clone().requires_grad_() for t in (density.points[:2] + 0.3, density.log_bandwidth, density.points)
    ]
    assert gradcheck(log_prob, tensors, fast_mode=True)
    assert gradgradcheck(log_prob, tensors, fast_mode=True)

    q = density.points[:2] + 0.3
    assert_close(vmap(grad(density))(q), torch.autograd.functional.jacobian(lambda q: density(q).sum(), q))
    assert_close(vmap(hessian(density))(q), torch.stack([autograd_hessian(density, row) for row in q]))


def test_per_sample_gradients(kind):
    density, q = kind().fit(bent(40)), bent(3)
    wanted = torch.stack([torch.autograd.grad(density(row), density.log_bandwidth)[0] for row in q])

    def log_prob(log_bandwidth, buffers, row):
        return functional_call(density, ({"log_bandwidth": log_bandwidth}, buffers), (row,))

    found = vmap(grad(log_prob), (None, None, 0))(density.log_bandwidth.detach(), dict(density.named_buffers()), q)
    assert_close(found, wanted)


def test_a_far_query_has_a_finite_value_and_is_drawn_back(kind):
    x = bent(60, torch.float32)
    q = (x[:1] + torch.tensor([[1e3], [1e15], [1e30]])).requires_grad_()
    log_prob = kind().fit(x)(q)
    log_prob[:2].sum().backward()
    assert log_prob.isfinite().all()
    assert (log_prob.diff() < 0).all()
    assert (q.grad[:2].sum(1) < 0).all()


def test_a_full_graph(kind):
    torch.compiler.reset()
    density, q = kind().fit(bent(40)), bent(6).requires_grad_()

    def loss(q):
        return density(q.view(3, 2, 2)).sum() + density.nll()

    results = [torch.compile(loss, backend="aot_eager", fullgraph=True)(q), loss(q)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result, [q, density.log_bandwidth]) for result in results))


@pytest.mark.parametrize("strict", STRICT_OR_NOT)
@pytest.mark.slow
def test_export_after_loading(kind, strict):
    x = bent(40, torch.float32)
    density = kind()
    density.load_state_dict(kind().fit(x).state_dict())
    rows = {0: free_size("rows")}
    program = torch.export.export(density.eval(), (x[:5],), dynamic_shapes=(rows,), strict=strict)
    q = torch.cat([x + 0.1, x[:1] * math.nan])
    found = [program.module()(q)]
    if not strict:
        session = onnxruntime.InferenceSession(torch.onnx.export(program, dynamo=True).model_proto.SerializeToString())
        found += map(torch.from_numpy, session.run(None, {session.get_inputs()[0].name: q.numpy()}))
    for log_prob in found:
        assert_close(log_prob[:-1], density(q[:-1]), rtol=1e-4, atol=1e-4)
        assert np.isnan(log_prob[-1].item())


def test_nothing_is_made_on_the_default_device(kind, device):
    x = bent(40).to(device)
    holed = x.where(torch.rand_like(x) > 0.2, math.nan)

    def everything():
        density = (kind(sharpness=1) if kind is MCDEDensity else kind()).fit(x)
        generator = torch.Generator().manual_seed(0)
        second = density.conditional(1, given=x[:3])
        results = [density(x), density.nll(), density.sample(3, generator=generator), density.impute(holed)]
        return [*results, second.variance, second.quantile(0.3), second.cdf(5.0), second.sample(2, generator=generator)]

    with torch.device("meta"):
        found = everything()
    assert_close(found, everything())
