"""The ways to extend the chain's stationary vector to the whole space."""

from typing import Literal

from torch_mcde.core.interpolation.base import Cellular, Interpolation, Params
from torch_mcde.core.interpolation.linear import Linear
from torch_mcde.core.interpolation.nearest import Nearest
from torch_mcde.core.interpolation.sampled import KDEExtension, Sampled
from torch_mcde.core.interpolation.smooth import Smooth

__all__ = ["INTERPOLATIONS", "Cellular", "Interpolation", "InterpolationName", "Params", "Sampled", "Smooth"]

InterpolationName = Literal["smooth", "linear", "nearest", "kde"]
INTERPOLATIONS: dict[str, type[Interpolation]] = {
    "smooth": Smooth,
    "linear": Linear,
    "nearest": Nearest,
    "kde": KDEExtension,
}
