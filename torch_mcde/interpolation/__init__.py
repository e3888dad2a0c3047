"""The ways to extend the chain's stationary vector to the whole space."""

from typing import Literal

from torch_mcde.interpolation.base import Cellular, Interpolation, Params
from torch_mcde.interpolation.linear import Linear
from torch_mcde.interpolation.nearest import Nearest
from torch_mcde.interpolation.sampled import KDEExtension, Sampled
from torch_mcde.interpolation.smooth import Smooth

__all__ = ["INTERPOLATIONS", "Cellular", "Interpolation", "InterpolationName", "Params", "Sampled", "Smooth"]

InterpolationName = Literal["smooth", "linear", "nearest", "kde"]
INTERPOLATIONS: dict[str, type[Interpolation]] = {
    "smooth": Smooth,
    "linear": Linear,
    "nearest": Nearest,
    "kde": KDEExtension,
}
