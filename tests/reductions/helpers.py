"""What the tests of the reductions share: the sum under test, brute force beside it, and awkward points."""

import itertools
import math

import torch

from tests import reference
from torch_mcde.kernels import RadialKernel
from torch_mcde.reductions import Reducer

PAIRS = list(itertools.product(reference.KERNELS, reference.NORMS))
# KeOps and Numba compile for seconds for each formula, so by default each kernel meets one metric.
COMPILED_PAIRS = list(zip(reference.KERNELS, itertools.cycle(reference.NORMS)))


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


def assert_same_gradients(ours, theirs, inputs, tolerance):
    mix = torch.randn_like(ours)
    found, wanted = (torch.autograd.grad(out.nan_to_num(neginf=0) @ mix, inputs) for out in (ours, theirs))
    for a, b in zip(found, wanted, strict=True):
        torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance * max(1, b.abs().max().item()))
