"""The sum of families of kernels."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_mcde.core.mixture.family import Family
from torch_mcde.core.mixture.support import Support
from torch_mcde.inputs import to_float64, without_autocast
from torch_mcde.reductions import Reducer


@dataclass(frozen=True, eq=False)
class Mixture:
    """``f(x) = Σ_m α_m Σ_n w_n N(T_m(x); μ + a_m (u_n - μ), h_m² Σ) |T_m'(x)|``, over members m and their rows n.

    ``T_m`` is a member's column map, and μ and Σ are those of the row's region. Each term integrates to its weight,
    and the weights sum to one. Methods take checked tensors in the user's units, and answer in float64.

    Attributes:
        families: The members, by their maps and regions.
        log_scale: A scalar, which is added to the log of every width.
        reducer: Computes the large sums.
        supports: One for each column, or none. They bear on samples, quantiles and the cdf, and not on ``f``.
    """

    families: list[Family]
    log_scale: Tensor
    reducer: Reducer
    supports: list[Support] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return self.families[0].rows.shape[2]

    def log_prob(self, x: Tensor) -> Tensor:
        """Return ``log f`` at ``(M, D)`` rows."""
        with without_autocast(x.device):
            x = to_float64(x)
            log_probs = [family.log_prob(x, self.log_scale, self.reducer) for family in self.families]
            return torch.cat(log_probs, 1).logsumexp(1)

    def select(self, columns: list[int]) -> "Mixture":
        """Return the marginal of these columns, in this order."""
        if columns == list(range(self.dim)):
            return self
        supports = [self.supports[column] for column in columns if self.supports]
        return replace(self, families=[family.select(columns) for family in self.families], supports=supports)

    def smooth(self) -> "Mixture":
        """Return the mixture whose samples follow ``f`` itself."""
        return replace(self, supports=[])

    def with_points(self, x: Tensor) -> "Mixture":
        """Return the mixture differentiable in the ``(N, D)`` rows that it was made of. The regions do not move."""
        return replace(self, families=[family.with_points(to_float64(x)) for family in self.families])
