"""The stateless forms."""

import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde.functional import batch_nll, log_density


@pytest.mark.parametrize("backend", ["torch", "numba", "keops"])
def test_gradcheck_of_the_functional_forms(backend):
    z, q, h = cloud(10, 3).requires_grad_(), cloud(4, 3).requires_grad_(), torch.tensor(2.0).double().requires_grad_()
    assert gradcheck(lambda z: batch_nll(z, backend=backend), z)
    assert gradcheck(lambda q, z, h: log_density(q, z, h, backend=backend), (q, z, h))


def test_the_functional_forms_agree_with_brute_force():
    z, q = cloud(40, 2), cloud(6, 2)
    constant = math.log(2 * math.pi * 1.5**2)
    assert_close(batch_nll(z, 1.5), constant + math.log(39) - reference.log_weights(z, 1.5).logsumexp(1).mean())
    wanted = reference.log_kernel(q, z, 1.5).logsumexp(1) - constant - math.log(40)
    assert_close(log_density(q.view(3, 2, 2), z, 1.5), wanted.view(3, 2))
