"""What can be checked of the GPU path without a GPU: with mocks, KeOps' own analysis and a dispatch mode."""

import contextlib
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.reductions.helpers import exact, log_sum, points
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer
from torch_mcde.reductions.backends import choice, keops, torch_tiles
from torch_mcde.reductions.backends.keops import runtime
from torch_mcde.reductions.pairs import Pairs

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="KeOps does not import on Windows")


@pytest.fixture
def pykeops():
    assert runtime.problem("cpu") is None
    return sys.modules["pykeops"]


@pytest.mark.parametrize(
    ("dim", "kernel", "metric", "wanted"),
    [
        (64, "gaussian", "euclidean", keops),
        (65, "gaussian", "euclidean", torch_tiles),
        (768, "exponential", "euclidean", torch_tiles),
        (768, "exponential", "manhattan", keops),
        (768, "epanechnikov", "euclidean", torch_tiles),
    ],
)
def test_auto_takes_products_for_wide_rows_on_a_gpu(dim, kernel, metric, wanted, monkeypatch):
    monkeypatch.setattr(choice, "_for_gpu", lambda device_type: keops)
    y = SimpleNamespace(device=torch.device("cuda"), shape=(1000, dim))
    assert choice.choose("auto", y, y, RadialKernel(kernel, metric)) is wanted


@pytest.mark.parametrize(("kernel", "metric"), [("gaussian", "euclidean"), ("exponential", "manhattan")])
def test_wide_sums_qualify_for_the_chunked_mode(kernel, metric, pykeops, monkeypatch):
    from keopscore.config.chunks import dimchunk
    from keopscore.formulas.GetReduction import GetReduction
    from keopscore.mapreduce.Chunk_Mode_Constants import Chunk_Mode_Constants

    qualifies = []

    def analyse(formula, operation, over, x, key):
        """Apply the two conditions of `keopscore.get_keops_dll`."""
        routine = getattr(formula, operation)(dim=over, call=False).callfun
        reduction = GetReduction(routine.formula, [])
        one_distance = len(reduction.formula.chunked_formulas(dimchunk)) == 1
        qualifies.append(one_distance and not Chunk_Mode_Constants(reduction).chunk_postchunk_mix)
        return x.new_zeros(len(x), formula.ndim)

    monkeypatch.setattr(keops, "reduce", analyse)
    y = points(5, "cpu", dim=768)
    pairs = Pairs.from_points(y, y, y.new_zeros(()), y.new_zeros(5), None, RadialKernel(kernel, metric))
    keops.shifted_sums(pairs, with_derivative=False)
    assert qualifies == [True, True]  # the largest terms, and the sums


def test_the_formula_for_wide_rows_gives_the_sums(device):
    y = points(50, device, dim=100)
    options = {"kernel": "exponential", "metric": "manhattan"}
    found = log_sum("keops", None, y, 25.0, **options)
    torch.testing.assert_close(found, exact(None, y, 25.0, **options), rtol=0, atol=1e-5)


def test_keops_runs_on_its_tensors_device_after_the_callers_stream(monkeypatch):
    events = []

    @contextlib.contextmanager
    def within(value):
        events.append(("enter", value))
        yield
        events.append(("leave", value))

    def reduction(**options):
        events.append(("launch", options))
        return SimpleNamespace(record_stream=lambda stream: events.append(("used on", stream)))

    default = SimpleNamespace(wait_stream=lambda stream: events.append(("wait for", stream)))
    monkeypatch.setattr(torch.cuda, "device", within)
    monkeypatch.setattr(torch.cuda, "stream", within)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: "side stream")
    monkeypatch.setattr(torch.cuda, "default_stream", lambda device: default)
    device = torch.device("cuda:1")
    runtime._launch(reduction, device)
    assert events == [
        ("enter", device),
        ("wait for", "side stream"),
        ("enter", default),
        ("launch", {"backend": "GPU", "device_id": 1}),
        ("leave", default),
        ("used on", "side stream"),
        ("leave", device),
    ]


@pytest.mark.parametrize("finds_libraries", [False, True])
def test_a_missing_toolkit_is_named(finds_libraries, pykeops, monkeypatch):
    monkeypatch.setattr(pykeops.config, "gpu_available", finds_libraries)
    monkeypatch.setattr(runtime, "reduce", mock.Mock(side_effect=OSError("nvrtc_jit.so")))  # as without the headers
    problem = runtime.problem.__wrapped__("cuda")
    assert "CUDA toolkit" in problem
    assert "C++" not in problem


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__.rstrip("_"))
        return func(*args, **(kwargs or {}))


# Those in the documentation of `torch.use_deterministic_algorithms` that raise on CUDA, less the layers of networks.
NONDETERMINISTIC = {"bincount", "cumsum", "histc", "kthvalue", "median", "nanmedian", "put", "scatter_reduce"}


@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "epanechnikov"])
@pytest.mark.parametrize("dim", [3, 130])
def test_no_operator_raises_in_deterministic_mode(kernel, dim):
    y = points(300, "cpu", dim)
    y[1] = y[0]  # a near pair
    y[2] = 1e4  # a row that is redone
    y.requires_grad_()
    reducer = Reducer(RadialKernel(kernel), "torch", torch.float32)
    skip = torch.arange(len(y))
    with Operators() as seen:
        log_sum("torch", None, y, 2.0, kernel=kernel).nan_to_num(neginf=0).sum().backward()
        reducer.nearest(y, y, 3, skip)
        if reducer.kernel.has_tails:
            reducer.mean_shift(y, y, y.new_zeros(()), y.new_zeros(len(y)), skip)
    assert "topk" in seen.names
    assert seen.names & NONDETERMINISTIC == set()
