"""The ways to extend the chain's stationary vector to the whole space.

A new one is a subclass of `Interpolation` in a file of its own, with its name in the two lists below.
"""

from typing import Literal

from torch_mcde.core.interpolation.base import Interpolation, Parameters, PiecewiseInterpolation
from torch_mcde.core.interpolation.kde import ShiftedKDE
from torch_mcde.core.interpolation.linear import Linear
from torch_mcde.core.interpolation.nearest import Nearest
from torch_mcde.core.interpolation.sampled import FunctionOfKDE
from torch_mcde.core.interpolation.smooth import Smooth

__all__ = [
    "INTERPOLATIONS",
    "FunctionOfKDE",
    "Interpolation",
    "InterpolationName",
    "Parameters",
    "PiecewiseInterpolation",
    "Smooth",
]

InterpolationName = Literal["smooth", "linear", "nearest", "kde"]
INTERPOLATIONS: dict[str, type[Interpolation]] = {
    "smooth": Smooth,
    "linear": Linear,
    "nearest": Nearest,
    "kde": ShiftedKDE,
}
