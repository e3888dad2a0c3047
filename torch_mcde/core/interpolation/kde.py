"""The paper's f1: the formula for the stationary vector, taken at any point."""

import math

from torch import Tensor

from torch_mcde.core.interpolation.base import Parameters
from torch_mcde.core.interpolation.sampled import FunctionOfKDE


class ShiftedKDE(FunctionOfKDE):
    """Equation A.2: ``q = max(KDE - b K(0) / (N h^D), 0)``."""

    def from_kde(self, log_kde: Tensor, parameters: Parameters) -> Tensor:
        chain = self.chain
        if chain.bias == 0:
            return log_kde
        log_own_weight = (2 * chain.log_w).logsumexp(0)  # 1 / N without sample weights
        log_shift = math.log(chain.bias) + log_own_weight + chain.log_peak(parameters.log_h)
        log_ratio = log_shift - log_kde
        positive = ~(log_ratio >= 0)  # NaN, which only an exported program lets in, stays NaN
        share_left = -log_ratio.where(positive, -1.0).expm1()
        return (log_kde + share_left.log()).where(positive, -math.inf)

    def is_kde(self, parameters: Parameters) -> bool:
        return self.chain.bias == 0
