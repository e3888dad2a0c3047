"""The module under PyTorch's tools: higher derivatives, `torch.func`, full graphs and deterministic mode."""

import copy
import gc

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, gradgradcheck
from torch.autograd.functional import hessian as autograd_hessian
from torch.func import functional_call, grad, hessian, jacrev, vmap
from torch.testing import assert_close

from tests.density.test_quick import Operators
from tests.samples import cloud
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.density import compiled
from torch_mcde.outliers.signals import Scale

OPTIONS = {
    "smooth": {},
    "kde": {"interpolation": "kde", "movement_bias": 0.3},
    "bounded": {"per_dimension": True, "bounds": [(-30, None), None]},
}


@pytest.fixture(params=OPTIONS)
def density(request):
    density = MCDEDensity(bandwidth=1.0, n_samples=200, **OPTIONS[request.param]).fit(cloud(15, 2))
    density.log_sharpness.data.fill_(0.37)
    return density


def in_all_tensors(density):
    def log_prob(q, log_bandwidth, log_sharpness, points=density.points):
        state = {"log_bandwidth": log_bandwidth, "log_sharpness": log_sharpness, "points": points}
        return functional_call(density, state, (q,))

    return log_prob, (density.points[:2] + 0.3, *(parameter.detach().clone() for parameter in density.parameters()))


def test_gradgradcheck(density):
    log_prob, inputs = in_all_tensors(density)
    q, *parameters = (x.requires_grad_() for x in inputs)
    assert gradgradcheck(log_prob, (q, *parameters), fast_mode=True)
    assert gradgradcheck(log_prob, (q.detach(), *parameters), fast_mode=True)
    assert gradgradcheck(log_prob, (q, *parameters, density.points.clone().requires_grad_()), fast_mode=True)


def test_transforms_in_the_queries_agree_with_autograd_and_leave_the_module_whole(density):
    q = density.points[:3] + 0.3
    twin = copy.deepcopy(density)
    scores = torch.autograd.functional.jacobian(lambda q: twin(q).sum(), q)
    assert_close(vmap(grad(density))(q), scores)
    assert_close(jacrev(density)(q).sum(0), scores)
    assert_close(vmap(hessian(density))(q), torch.stack([autograd_hessian(twin, row) for row in q]))

    vmap(density)(q).sum().backward()
    twin(q).sum().backward()
    assert_close([p.grad for p in density.parameters()], [p.grad for p in twin.parameters()])
    assert_close(copy.deepcopy(density)(q), twin(q))


def test_transforms_in_the_parameters_agree_with_autograd(density):
    log_prob, (q, *parameters) = in_all_tensors(density)

    def total(*parameters):
        return log_prob(q, *parameters).sum()

    found = hessian(total, argnums=(0, 1))(*parameters)
    assert_close(found, autograd_hessian(total, tuple(parameters)))


@pytest.mark.parametrize("log_sharpness", [0.0, 0.37])
def test_per_sample_gradients_with_the_buffers_passed_in(log_sharpness):
    density, q = MCDEDensity(bandwidth=1.0, n_samples=200).fit(cloud(15, 2)), cloud(3, 2)
    density.log_sharpness.data.fill_(log_sharpness)
    wanted = torch.stack([torch.stack(torch.autograd.grad(density(row), list(density.parameters()))) for row in q])

    def log_prob(parameters, buffers, row):
        return functional_call(density, (parameters, buffers), (row,))

    parameters = {name: parameter.detach() for name, parameter in density.named_parameters()}
    found = vmap(grad(log_prob), in_dims=(None, None, 0))(parameters, dict(density.named_buffers()), q)
    assert_close(torch.stack(list(found.values()), 1), wanted)


def test_forward_mode_reaches_the_normaliser():
    density = MCDEDensity(bandwidth=1.0, sharpness=2, n_samples=200).fit(cloud(15, 2))
    log_prob, (q, log_bandwidth, log_sharpness) = in_all_tensors(density)
    [wanted] = torch.autograd.grad(density(q).sum(), density.log_bandwidth)
    with torch.no_grad(), forward_ad.dual_level():
        dual = forward_ad.make_dual(log_bandwidth, torch.ones_like(log_bandwidth))
        assert_close(forward_ad.unpack_dual(log_prob(q, dual, log_sharpness).sum()).tangent, wanted)


def test_what_the_transforms_cannot_do_is_refused_by_name():
    x = cloud(15, 2)
    log_prob, (q, _, log_sharpness) = in_all_tensors(MCDEDensity().fit(x))
    with pytest.raises(NotImplementedError, match="not over its parameters"):
        vmap(lambda log_bandwidth: log_prob(q, log_bandwidth, log_sharpness))(x[:3, 0])
    with pytest.raises(ValueError, match='"smooth" or "kde"'):
        vmap(MCDEDensity(interpolation="nearest").fit(x))(q)
    with pytest.raises(ValueError, match="finite"):
        vmap(MCDEDensity().fit(x))(q * torch.nan)


@pytest.fixture
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.usefixtures("_fresh_compiler")
def test_a_full_graph_follows_the_parameters(density):
    encoder, x = nn.Linear(2, 2).double(), 0.1 * cloud(6, 2)
    variables = [*encoder.parameters(), *density.parameters()]

    def loss(x):
        return density(0.1 * encoder(x).view(3, 2, 2) + density.frame.center).sum() + density.nll()

    in_graph = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for _ in range(2):
        found, wanted = in_graph(x), loss(x)
        assert_close(found, wanted)
        assert_close(*(torch.autograd.grad(value, variables, materialize_grads=True) for value in (found, wanted)))
        density.log_bandwidth.data += 0.2


@pytest.mark.usefixtures("_fresh_compiler")
@pytest.mark.slow
def test_one_graph_of_the_default_compiler_serves_a_growing_store_and_keeps_no_call():
    layer = MCDEDensity().update(torch.randn(20, 3))
    in_graph = torch.compile(lambda z: layer(2 * z).mean(), fullgraph=True)
    for z in torch.randn(12, 20, 3):  # more sizes than the compiler would make graphs for
        z.requires_grad_()
        found, wanted = in_graph(z), layer(2 * z).mean()
        layer.update(z)
        assert_close(*(torch.autograd.grad(value, [z, layer.log_bandwidth]) for value in (found, wanted)))
    with pytest.raises(ValueError, match="NaN"):
        in_graph(z * torch.nan)
    del found
    gc.collect()
    assert compiled._calls == {}


@pytest.mark.usefixtures("_fresh_compiler")
def test_compiled_code_that_updates_or_trains_the_points_still_runs():
    x = cloud(30, 2)
    layer, twin = MCDEDensity(), MCDEDensity()
    step = torch.compile(lambda z: layer.update(z)(z), backend="aot_eager")
    for z in x.split(10):
        assert_close(step(z), twin.update(z)(z))

    density = MCDEDensity(sharpness=1).fit(x)
    points = density.points.requires_grad_()
    results = (torch.compile(density, backend="aot_eager")(x + 1), density(x + 1))
    assert_close(*(torch.autograd.grad(result.sum(), points) for result in results))


def test_no_operator_is_one_that_raises_on_cuda_in_deterministic_mode():
    class Nondeterministic(Operators):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            with_indices = name in ("median", "nanmedian") and len(args) > 1
            of_floats = name in ("cumsum", "bincount", "histc") and args[0].is_floating_point()
            assert not any([with_indices, of_floats, name in ("kthvalue", "put_")]), func
            return super().__torch_dispatch__(func, types, args, kwargs)

    x = cloud(60, 3)
    with Nondeterministic() as seen:
        density = MCDEDensity(preprocess="robust", n_samples=200).fit(x)
        (density.nll() + density.update(x[:5])(density.sample(3)).sum()).backward()
        for novelty in (False, True):
            scorer = OutlierScorer(novelty=novelty).fit(x)
            scorer.predict(x)
            scorer.explain(x[:2])
        Scale.of(x[:, :2], "combined")
    assert len(seen.calls) > 1000
