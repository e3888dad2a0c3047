"""A density module as a ``torch.distributions.Distribution``."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_mcde.inputs import numpy_rng, to_float64

if TYPE_CHECKING:
    from torch_mcde.density.adaptive import AdaptiveDensity
    from torch_mcde.density.module import MCDEDensity
    from torch_mcde.density.questions import ColumnDistribution

MOMENT_SAMPLES = 16384


class DensityDistribution(Distribution):
    """Events have shape ``(D,)``. All results follow the module as it is at the time.

    What has no closed form is a mean over 16,384 samples, which the module's ``seed`` fixes. Its standard error is
    1/128 of the standard deviation of what is averaged, and it is differentiable in the module's parameters.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, density: "MCDEDensity | AdaptiveDensity") -> None:
        super().__init__(event_shape=density.points.shape[1:], validate_args=False)
        self._density: Any = density

    def log_prob(self, value: Tensor) -> Tensor:
        log_prob = self._density.log_prob(value)
        if value.shape == self.event_shape:  # with one column, the module takes a vector for a batch
            return log_prob.squeeze(0)
        return log_prob

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        rows = self._density.sample(math.prod(sample_shape))
        return rows.reshape(*sample_shape, *self.event_shape)

    @property
    def has_rsample(self) -> bool:  # type: ignore[override]
        """Only a plain KDE's samples are a smooth function of noise. The others come from rejection."""
        return self._density.fitted_density().is_plain_kde

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw a point plus ``h`` times noise, which has a gradient in both."""
        if not self.has_rsample:
            raise NotImplementedError(
                "rsample needs a plain KDE: sharpness=1, and no bounds that reflect. The samples of this density "
                "have no gradient. Use sample(), with log_prob() for a score-function gradient."
            )
        rows = self._density.fitted_density().sample(math.prod(sample_shape), numpy_rng(None))
        return rows.reshape(*sample_shape, *self.event_shape)

    @property
    def mean(self) -> Tensor:
        """``(D,)``. It is exact for a plain KDE without bounds, and otherwise sampled."""
        fitted = self._density.fitted_density()
        if fitted.is_plain_kde and fitted.coordinates.is_affine:
            return (fitted.chain.log_w.exp() @ to_float64(fitted.points)).to(fitted.points.dtype)
        rows, _, shares = self._weighted_samples()
        return (shares @ to_float64(rows)).to(rows.dtype)

    @property
    def variance(self) -> Tensor:
        """``(D,)``, sampled."""
        rows, _, shares = self._weighted_samples()
        deviations = to_float64(rows) - shares @ to_float64(rows)
        return (shares @ deviations.square()).to(rows.dtype)

    def entropy(self) -> Tensor:
        """Return ``-E[log f]``, sampled."""
        rows, log_prob, shares = self._weighted_samples()
        return -(shares @ log_prob).to(rows.dtype)

    def _draw(self, n: int, generator: torch.Generator) -> Tensor:
        """Draw rows that follow `log_prob`."""
        return self._density.sample(n, generator=generator)

    def _weighted_samples(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return samples, their log density and their shares, which are equal but carry the density's gradient."""
        rows = self._draw(MOMENT_SAMPLES, torch.Generator().manual_seed(self._density.seed))
        log_prob = to_float64(self._density.log_prob(rows))
        inside = log_prob > -math.inf  # rounding can carry a sample over the edge of the support
        log_prob = log_prob[inside]
        return rows[inside], log_prob, (log_prob - log_prob.detach()).softmax(0)

    @property
    def mode(self) -> Tensor:
        raise NotImplementedError(
            "The mode has no closed form. The stored point with the highest fitted_log_prob() is near it."
        )

    def cdf(self, value: Tensor) -> Tensor:
        """For one column, where the module has a ``marginal``."""
        return self._only_column().cdf(value)

    def icdf(self, value: Tensor) -> Tensor:
        """Invert `cdf`."""
        return self._only_column().icdf(value)

    def _only_column(self) -> "ColumnDistribution":
        if self.event_shape != (1,):
            raise NotImplementedError("A joint cdf has no closed form. For one column's, use the module's marginal().")
        return self._density.marginal(0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_log_prob" in state:  # format version 1 held two of the module's methods
            state = state | {"_density": state["_log_prob"].__self__}
        vars(self).update({name: value for name, value in state.items() if name not in ("_log_prob", "_sample")})
