"""What `MCDEDensity` refuses, and what a fit leaves alone."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity, NotFittedError


@pytest.mark.parametrize("interpolation", reference.INTERPOLATIONS)
def test_fit_is_seeded_and_leaves_the_global_random_state(interpolation):
    x = cloud(80, 2)
    state, legacy = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = (MCDEDensity(interpolation=interpolation).fit(x)(x) for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())
    assert (legacy == np.random.get_state()[1]).all()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([[0.0, 1], [1, math.nan], [2, 3]], r"NaN at index \(1, 1\)"),
        ([0.0, 1, math.inf], "infinite"),
        ([[0.0, 1], [1, 2]], "at least 3 rows"),
        (np.zeros((4, 2, 2)), "shape"),
        (np.ones((5, 2)), "identical"),
        ([["a", "b"]] * 3, "numbers"),
        (np.ones((5, 2), complex), "real"),
    ],
)
def test_bad_data_is_named_and_leaves_the_module_as_it_was(x, message):
    density = MCDEDensity().fit(cloud(30, 2))
    before = {name: value.clone() for name, value in density.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        density.fit(x)
    assert_close(dict(density.state_dict()), before)


def test_a_fit_that_fails_late_leaves_the_module_as_it_was():
    x = cloud(30, 2)
    density = MCDEDensity(interpolation="linear").fit(x)
    before = density(x)
    with pytest.raises(ValueError, match="dimensions"):
        density.fit(cloud(30, 9))
    assert torch.equal(density(x), before)


@pytest.mark.parametrize(
    "option",
    [
        *(
            {name: "nope"}
            for name in (
                "bandwidth",
                "kernel",
                "metric",
                "interpolation",
                "preprocess",
                "backend",
                "boundary",
            )
        ),
        *({"bandwidth": value} for value in (0, -1.0, math.nan, None, True)),
        {"movement_bias": 1.5},
        {"sharpness": 0.5},
        {"bounds": [(1, 0)]},
        {"bounds": (0, 1)},
        {"n_samples": 1},
        {"seed": -1},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        MCDEDensity(**option)


def test_bad_calls_are_named():
    density = MCDEDensity()
    for call in (
        density.nll,
        density.stationary,
        density.normalizer,
        lambda: density([0.0]),
        lambda: density.sample(1),
    ):
        with pytest.raises(NotFittedError, match="fit"):
            call()
    density.fit(cloud(30, 2))
    with pytest.raises(ValueError, match="wrong width"):
        density(torch.zeros(4, 3))
    with pytest.raises(ValueError, match="NaN"):
        density([0.0, math.nan])
    with pytest.raises(ValueError, match="negative"):
        density.fit(cloud(30, 2), weights=-torch.ones(30))
    with pytest.raises(ValueError, match=r"x\[1, 0\] = 0 is outside"):
        MCDEDensity(bounds=[(0, None)], boundary="transform").fit([1.0, 0.0, 2.0])
