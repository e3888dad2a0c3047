"""The stateless forms."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, vmap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests import reference
from tests.samples import cloud
from tests.versions import free_size
from torch_mcde.functional import batch_nll, log_density


@pytest.mark.parametrize("backend", ["auto", "torch", "numba", "keops"])
def test_gradcheck_of_the_functional_forms(backend):
    z, q, h = cloud(10, 3).requires_grad_(), cloud(4, 3).requires_grad_(), torch.tensor(2.0).double().requires_grad_()
    assert gradcheck(lambda z: batch_nll(z, backend=backend), z)
    assert gradcheck(lambda q, z, h: log_density(q, z, h, backend=backend), (q, z, h))
    assert gradgradcheck(lambda z: batch_nll(z, backend=backend), z, fast_mode=True)
    assert gradgradcheck(lambda q, z, h: log_density(q, z, h, backend=backend), (q, z, h), fast_mode=True)


def test_the_functional_forms_agree_with_brute_force():
    z, q = cloud(40, 2), cloud(6, 2)
    constant = math.log(2 * math.pi * 1.5**2)
    assert_close(batch_nll(z, 1.5), constant + math.log(39) - reference.log_weights(z, 1.5).logsumexp(1).mean())
    wanted = reference.log_kernel(q, z, 1.5).logsumexp(1) - constant - math.log(40)
    assert_close(log_density(q.view(3, 2, 2), z, 1.5), wanted.view(3, 2))


def test_the_default_bandwidth_is_scotts():
    z = cloud(40, 2)
    assert_close(batch_nll(z), batch_nll(z, z.std(0) * 40 ** (-1 / 6)), rtol=1e-4, atol=1e-4)


def test_a_wild_value_does_not_move_the_others():
    z = cloud(40, 2)
    z[0] = 1e30
    wanted = reference.log_kernel(z[1:], z, 1.5).logsumexp(1) - math.log(40 * 2 * math.pi * 1.5**2)
    assert_close(log_density(z[1:], z, 1.5), wanted)


def test_the_score_and_hessian_of_a_single_gaussian():
    q = cloud(5, 2)
    h = q.new_tensor([0.5, 2.0])

    def log_prob(row):
        return log_density(row, q.new_zeros(3, 2), h)

    assert_close(vmap(grad(log_prob))(q), -q / h**2)
    assert_close(vmap(hessian(log_prob))(q), torch.diag(-1 / h**2).expand(5, 2, 2))


def test_vmap_over_batches():
    batches = cloud(60, 2).view(3, 20, 2).requires_grad_()
    wanted = torch.stack([batch_nll(z) for z in batches])
    assert_close(vmap(batch_nll)(batches), wanted)
    assert_close(vmap(grad(batch_nll))(batches), torch.autograd.grad(wanted.sum(), batches)[0])


class Both(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.options = options

    def forward(self, q, z, h):
        return log_density(q, z, h, **self.options), batch_nll(z, **self.options), batch_nll(z, 9.0, **self.options)


def inputs_of_both(n, dim=3, dtype=torch.float64):
    z = torch.randn(n, dim, dtype=dtype)
    return torch.randn(n // 2, dim, dtype=dtype), z, z.new_tensor(2.0)


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize(
    ("compiler", "options"),
    [
        ("aot_eager", {"backend": "numba"}),
        ("aot_eager", {"backend": "keops"}),
        ("aot_eager", {"kernel": "cosine", "metric": "chebyshev"}),
        ("inductor", {}),
    ],
)
@pytest.mark.slow
def test_one_compiled_graph_serves_every_batch_size(compiler, options, fresh_compiler):
    model = Both(**options)
    compiled = torch.compile(model, backend=compiler, fullgraph=True, dynamic=True)

    def values_and_gradients(function, inputs):
        values = function(*inputs)
        return values, torch.autograd.grad(sum(value.sum() for value in values), inputs)

    for n, stance in ((20, "default"), (50, "fail_on_recompile"), (400, "fail_on_recompile")):
        inputs = [value.requires_grad_() for value in inputs_of_both(n)]
        with torch.compiler.set_stance(stance):
            assert_close(values_and_gradients(compiled, inputs), values_and_gradients(model, inputs))


@pytest.mark.slow
def test_transforms_can_be_compiled(fresh_compiler):
    q, z, h = inputs_of_both(20)
    for transform in (grad, hessian):
        function = vmap(transform(lambda row: log_density(row, z, h)))
        assert_close(torch.compile(function, backend="aot_eager", fullgraph=True)(q), function(q))


def exported(model, inputs, strict=False):
    sizes = ({0: free_size("queries")}, {0: free_size("points", min=3)}, None)
    return torch.export.export(model.eval(), inputs, dynamic_shapes=sizes, strict=strict)


def spoiled_inputs(dim=3, dtype=torch.float64):
    """Yield inputs with one fault each, and a word of the error that it raises."""
    q, z, h = inputs_of_both(20, dim, dtype)
    for bad in (math.nan, math.inf):
        yield (q.index_fill(1, torch.tensor(0), bad), z, h), "finite"
        yield (q, z.index_fill(0, torch.tensor(4), bad), h), "finite"
    for bad in (0.0, -1.0, math.nan, math.inf):
        yield (q, z, h.new_tensor(bad)), "bandwidth must be positive"


@pytest.mark.parametrize(("strict", "options"), [(False, {}), (True, {"kernel": "cosine", "metric": "manhattan"})])
def test_export_with_free_sizes(strict, options):
    model = Both(**options)
    program = exported(model, inputs_of_both(20), strict).module()
    inputs = inputs_of_both(50)
    assert_close(program(*inputs), model(*inputs))
    for inputs, _ in spoiled_inputs():
        assert program(*inputs)[0].isnan().all()


@pytest.mark.parametrize(
    ("dim", "dtype", "options"),
    [(12, torch.float32, {}), (3, torch.float64, {"kernel": "cosine", "metric": "chebyshev"})],
)
@pytest.mark.slow
def test_onnx_with_free_sizes(dim, dtype, options):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = Both(**options)
    program = torch.onnx.export(exported(model, inputs_of_both(20, dim, dtype)), dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())

    def run(inputs):
        feed = {name: value.numpy() for name, value in zip("qzh", inputs, strict=True)}
        return [torch.as_tensor(value) for value in session.run(None, feed)]

    inputs = inputs_of_both(50, dim, dtype)
    assert_close(run(inputs), model(*inputs), rtol=1e-5, atol=1e-5)
    for inputs, _ in spoiled_inputs(dim, dtype):
        assert run(inputs)[0].isnan().all()


@pytest.mark.parametrize("mode", ["eager", "vmap", "compile"])
def test_bad_input_raises(mode, fresh_compiler):
    def uniform(q, z, h):
        return log_density(q, z, h, kernel="uniform")

    function = {
        "eager": uniform,
        "vmap": lambda *inputs: vmap(uniform)(*(value[None] for value in inputs)),
        "compile": torch.compile(uniform, backend="aot_eager", fullgraph=True),
    }[mode]
    for inputs, message in spoiled_inputs():
        with pytest.raises(ValueError, match=message):
            function(*inputs)


def test_identical_rows_have_no_bandwidth():
    with pytest.raises(ValueError, match="identical"):
        batch_nll(torch.ones(5, 2))
    with pytest.raises(ValueError, match="bandwidth must be positive"):
        vmap(batch_nll)(torch.ones(1, 5, 2))


def test_no_operator_is_refused_by_deterministic_cuda():
    names = set()

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            names.add(func.overloadpacket.__name__)
            return func(*args, **(kwargs or {}))

    with Record():
        batch_nll(cloud(30, 2).requires_grad_()).backward()
    assert "exp" in names
    assert not names & {"median", "nanmedian", "kthvalue", "cumsum"}
