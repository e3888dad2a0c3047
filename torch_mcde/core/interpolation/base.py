"""What every interpolation provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.integration import Normalizer


class Parameters(NamedTuple):
    """The log bandwidth, as a scalar or one for each of the chain's dimensions, and the log sharpness."""

    log_h: Tensor
    log_beta: Tensor


@dataclass(frozen=True, eq=False)
class Interpolation(ABC):
    """An extension ``q`` of the chain's degrees to the whole space, in the chain's coordinates.

    Like the chain it holds no parameters, so what it works out once, such as a triangulation, serves them all.

    Attributes:
        chain: The points and their weights.
        seed: Seeds the samples of the normaliser.
        n_samples: Their number. None leaves it to the interpolation.
        anchor: The parameters that the fit found, around which the samples are drawn.
    """

    chain: Chain
    seed: int
    n_samples: int | None
    anchor: Parameters

    @abstractmethod
    def log_q(self, z: Tensor, parameters: Parameters) -> Tensor:
        """Return ``log q`` at ``(M, D)`` queries."""

    @abstractmethod
    def normalizer(self, parameters: Parameters) -> Normalizer:
        """Return ``log ∫ q``."""

    @abstractmethod
    def sample(self, n: int, parameters: Parameters, rng: np.random.Generator) -> Tensor:
        """Draw ``(n, D)`` rows from ``q / Z``."""

    def from_degrees(self, log_degrees: Tensor, parameters: Parameters) -> Tensor:
        """Return ``log q`` at points of the chain that have these degrees."""
        return log_degrees

    def with_chain(self, chain: Chain) -> Self:
        """Return the same interpolation of points that have moved."""
        return replace(self, chain=chain)


class PiecewiseInterpolation(Interpolation):
    """An interpolation that is linear in the degrees, so that ``Z = Σ_m degree_m volume_m``."""

    @property
    @abstractmethod
    def log_volumes(self) -> Tensor:
        """The ``(N,)`` log volumes. They do not depend on the bandwidth, so they are found once."""
