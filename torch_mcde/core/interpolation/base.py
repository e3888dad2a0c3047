"""What every interpolation provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.core.integration import Normalizer


class Params(NamedTuple):
    """The bandwidth, as a scalar or one for each dimension, and the sharpness β."""

    log_h: Tensor
    log_beta: Tensor


@dataclass(frozen=True, eq=False)
class Interpolation(ABC):
    """An extension ``q`` of the chain's heights to the whole space, in preprocessed units."""

    chain: Chain
    seed: int
    n_samples: int | None
    anchor: Params  # the parameters that the fit found

    @abstractmethod
    def log_q(self, z: Tensor, params: Params) -> Tensor:
        """Return ``log q`` at queries."""

    @abstractmethod
    def normalizer(self, params: Params) -> Normalizer:
        """Return ``log ∫ q``."""

    @abstractmethod
    def sample(self, n: int, params: Params, rng: np.random.Generator) -> Tensor:
        """Draw from ``q / Z``."""

    def from_heights(self, log_heights: Tensor, params: Params) -> Tensor:
        """Return ``log q`` at a point of the chain."""
        return log_heights

    def moved(self, chain: Chain) -> Self:
        """Return the same interpolation of other points."""
        return replace(self, chain=chain)


class Cellular(Interpolation):
    """An interpolation that is linear in the heights, so that ``Z = Σ_m height_m volume_m``."""

    @property
    @abstractmethod
    def log_volumes(self) -> Tensor:
        """The volumes. They do not depend on the bandwidth, so they are found once."""
