"""Copies and state dicts of this release."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_copies_and_state_dicts_give_the_same_density(interpolation):
    x = cloud(50, 2).requires_grad_() * 1
    options = {"kernel": "exponential", "metric": "manhattan", "per_dimension": True, "bounds": [(-30, None), None]}
    density = MCDEDensity(interpolation=interpolation, movement_bias=0.7, **options).fit(x)
    density.nll().backward()
    density.log_bandwidth.data += 0.3
    torch.save(nn.Sequential(density).state_dict(), file := io.BytesIO())
    loaded = nn.Sequential(MCDEDensity().fit(torch.randn(9, 5)))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (loaded[0], copy.deepcopy(density), pickle.loads(pickle.dumps(density))):
        assert torch.equal(other(x), density(x))
        assert torch.equal(other.nll(), density.nll())


@pytest.mark.parametrize("key", ["frame.center", "log_bandwidth", "_extra_state"])
def test_an_incomplete_state_changes_nothing(key):
    x = cloud(30, 2)
    density, state = MCDEDensity().fit(x), MCDEDensity(kernel="exponential").fit(5 * x).state_dict()
    before = density(x)
    del state[key]
    with pytest.raises((RuntimeError, ValueError), match=r"incomplete|format version"):
        density.load_state_dict(state)
    assert torch.equal(density(x), before)


def test_a_state_cast_to_half_still_loads():
    x = torch.randn(50, 2)
    density, loaded = MCDEDensity(sharpness=1).fit(x), MCDEDensity()
    loaded.load_state_dict({k: v.half() if v.is_floating_point() else v for k, v in density.state_dict().items()})
    assert_close(loaded(x), density(x), rtol=0, atol=0.02)
