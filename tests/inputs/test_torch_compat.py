"""The package without each private name of PyTorch, and no such name anywhere else."""

import ast
import copy
import importlib.util
import operator
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.graph import save_on_cpu, saved_tensors_hooks
from torch.func import grad, hessian, vmap
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_mcde
from tests.samples import cloud
from tests.versions import needs_hook_stack
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.functional import log_density
from torch_mcde.inputs import is_exporting, is_forward_mode, torch_compat

PACKAGE = Path(torch_mcde.__file__).parent
LOOKUPS = [
    "_transforms_are_active",
    "_is_legacy_batch",
    "_clear_transforms",
    "_pop_transform",
    "_push_transform",
    "_top_hooks",
    "_pop_hooks",
    "_push_hooks",
    "_assert_async",
    "_cudagraph_unsafe",
    "_version",
    "_has_registries",
]


@pytest.fixture
def remove(monkeypatch):
    def remove(*names):
        for name in names:
            monkeypatch.setattr(torch_compat, name, None)

    return remove


def fitted():
    torch.manual_seed(1)
    return MCDEDensity(bandwidth=1.0, sharpness=2, n_samples=200).fit(cloud(40, 2))


def results():
    """Return what depends on a private name. Each copy starts without a cache."""
    torch.manual_seed(0)
    density, q = fitted(), cloud(3, 2) + 0.1
    found = {"transformed": vmap(grad(copy.deepcopy(density)))(q), "hessian": hessian(copy.deepcopy(density))(q[0])}
    found["vectorized"] = torch.autograd.functional.jacobian(
        lambda q: log_density(q, density.points, 1.0, backend="torch"), q, vectorize=True
    )

    twin = copy.deepcopy(density)
    twin.log_bandwidth.data += 0.1
    loss = checkpoint(twin, q, use_reentrant=False).sum()
    found["checkpointed"] = torch.autograd.grad(loss, twin.log_bandwidth)

    density(q)
    density.points[21, 0] += 1  # not among the few values that a snapshot compares
    found["written"] = density(q)
    return found


@pytest.mark.parametrize("name", LOOKUPS)
def test_results_are_the_same_without_a_name(name, remove):
    wanted = results()
    remove(name)
    assert_close(results(), wanted)


def test_the_module_imports_from_a_torch_that_has_none_of_the_names(monkeypatch):
    def missing(path):
        return operator.methodcaller("__getattribute__", "renamed")

    module = importlib.util.module_from_spec(torch_compat.__spec__)
    with monkeypatch.context() as patch:
        patch.setattr(operator, "attrgetter", missing)
        torch_compat.__spec__.loader.exec_module(module)
    assert {name for name, value in vars(module).items() if value is None or value is False} - {
        "HAS_STRICT_EXPORT"
    } == set(LOOKUPS)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="An older PyTorch lacks some.")
def test_no_fallback_is_in_use():
    assert [name for name in LOOKUPS if getattr(torch_compat, name) in (None, False)] == []


@pytest.mark.parametrize("name", ["_transforms_are_active", "_version", "_has_registries"])
def test_a_full_graph_without_a_name(name, remove):
    remove(name)
    torch.compiler.reset()
    density, q = fitted(), cloud(3, 2)
    assert_close(torch.compile(density, backend="aot_eager", fullgraph=True)(q), density(q))


def test_an_export_refuses_a_changed_density_without_the_names(remove):
    remove("_assert_async", "_version")
    density, q = fitted().eval(), cloud(3, 2)
    program = torch.export.export(density, (q,), strict=False).module()
    assert_close(program(q), density(q))

    program.log_bandwidth.data += 0.1
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        program(q)
    density.eval().points[21, 0] += 1
    with pytest.raises(RuntimeError, match="eval"):
        torch.export.export(density, (q,), strict=False)


def test_with_no_way_to_leave_a_transform_only_torch_func_is_refused(remove):
    density, q = fitted(), cloud(3, 2)
    remove("_clear_transforms", "_pop_transform")
    assert_close(fitted()(q), density(q))
    with pytest.raises(NotImplementedError, match=r"inside torch\.func"):
        vmap(fitted())(q)


def second_derivative():
    torch.manual_seed(0)
    q = cloud(3, 2).requires_grad_()
    [slope] = torch.autograd.grad(log_density(q, cloud(9, 2), 1.0, backend="torch").sum(), q, create_graph=True)
    return torch.autograd.grad(slope.square().sum(), q)


@needs_hook_stack
def test_second_derivatives_under_hooks():
    wanted = second_derivative()
    with save_on_cpu():
        assert_close(second_derivative(), wanted)


def test_second_derivatives_under_hooks_name_their_version(remove):
    remove("_top_hooks")
    with save_on_cpu(), pytest.raises(NotImplementedError, match=r"PyTorch 2\.8"):
        second_derivative()


@pytest.mark.parametrize("removed", [[], ["_top_hooks"]])
def test_hooks_see_nothing_that_is_hidden_and_all_that_follows(removed, remove):
    remove(*removed)
    x, seen = torch.tensor(2.0, requires_grad=True), []
    with saved_tensors_hooks(lambda tensor: seen.append(tensor.item()) or tensor, lambda tensor: tensor):
        with torch_compat.hidden_from_saved_tensor_hooks():
            square = x.square()
        y = square.sin()
    assert seen == [4.0]
    assert_close(torch.autograd.grad(y, x)[0], 4 * torch.tensor(4.0).cos())


def test_an_operator_without_the_tag_refuses_cuda_graphs(remove, monkeypatch):
    remove("_cudagraph_unsafe")

    @torch_compat.custom_op("torch_mcde_tests::double")
    def double(x: torch.Tensor) -> torch.Tensor:
        return 2 * x

    assert double(torch.tensor(3)) == 6
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(NotImplementedError, match=r"PyTorch 2\.8"):
        double(torch.tensor(3))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_forward_mode_is_seen(mode):
    with mode():
        assert not is_forward_mode()
        with forward_ad.dual_level():
            assert is_forward_mode()


def test_export_is_told_from_compilation():
    class Flag(nn.Module):
        def forward(self, x):
            return x + is_exporting()

    zero = torch.zeros(())
    assert Flag()(zero) == 0
    assert torch.compile(Flag(), backend="eager", fullgraph=True)(zero) == 0
    for strict in (False, True):
        assert torch.export.export(Flag(), (zero,), strict=strict).module()(zero) == 1


@pytest.mark.skipif(torch_compat.HAS_STRICT_EXPORT, reason="This PyTorch can export strictly.")
@pytest.mark.parametrize("kind", [MCDEDensity, OutlierScorer])
def test_strict_export_names_its_version(kind):
    x = cloud(40, 2)
    with pytest.raises(RuntimeError, match=r"needs PyTorch 2\.13"):
        torch.export.export(kind().fit(x).eval(), (x,), strict=True)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


# A subclass of nn.Module may extend these three. As strings, "_buffers" and "_modules" are keys of stored pickles.
EXTENDED = {"_apply", "_load_from_state_dict", "_save_to_state_dict"}
OF_MODULES = set(filter(is_private, dir(nn.Module()))) - EXTENDED
OF_OBJECTS = OF_MODULES | set(filter(is_private, dir(torch.Tensor)))
AS_STRINGS = OF_OBJECTS - {"_buffers", "_modules"} | {
    "_orig_mod",
    "_ddp_params_and_buffers_to_ignore",
    "_dynamo_marked_constant",
}


def private_names(source):
    """Yield the private names of PyTorch in some code."""
    tree = ast.parse(source)
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    of_torch = {name: path for name, path in imported.items() if path.partition(".")[0] == "torch"}
    yield from (path for path in of_torch.values() if any(map(is_private, path.split("."))))

    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            known = OF_MODULES if ast.unparse(node.value) == "self" else OF_OBJECTS | AS_STRINGS
            if ast.unparse(node).partition(".")[0] in of_torch or node.attr in known:
                yield node.attr
        elif isinstance(node, ast.Constant) and node.value in AS_STRINGS:
            yield node.value


@pytest.mark.parametrize(
    "source",
    [
        "import torch._dynamo",
        "from torch._C import Tag",
        "from torch import _check",
        "import torch; torch._C.Tag",
        "from torch.autograd import forward_ad as ad; ad._current_level",
        "x._version",
        "self._buffers",
        "getattr(module, '_orig_mod')",
    ],
)
def test_a_private_name_is_found(source):
    assert len(list(private_names(source))) == 1


def sources(*left_out):
    paths = (path for path in PACKAGE.rglob("*.py") if path.name not in left_out)
    return {str(path.relative_to(PACKAGE)): path.read_text(encoding="utf-8") for path in paths}


def test_no_other_file_has_a_private_name():
    assert [(path, name) for path, code in sources("torch_compat.py").items() for name in private_names(code)] == []


def test_no_other_file_asks_torch_whether_it_exports():
    """Under `torch.compile`, an older PyTorch always says yes. Use `inputs.is_exporting`."""
    assert [path for path, code in sources("torch_compat.py", "modes.py").items() if "compiler.is_export" in code] == []
