"""`OutlierScorer`: anomaly scores from the chain, with thresholds."""

import math
from typing import Literal, Self, get_args

import torch
from torch import Tensor

from torch_mcde import inputs, thresholds
from torch_mcde.density import MCDEDensity
from torch_mcde.inputs import Data, eager, narrow
from torch_mcde.state import Stored

MethodName = Literal["auto", "local", "global"]


class OutlierScorer(Stored):
    """Scores rows by how anomalous they are; higher is more anomalous."""

    _saved = ("method", "k", "novelty", "alarm_rate")
    scores: Tensor
    calibration: Tensor

    def __init__(
        self,
        density: MCDEDensity | None = None,
        *,
        method: MethodName = "auto",
        k: int | None = None,
        novelty: bool = False,
        alarm_rate: float = 0.01,
        geometry: str = "euclidean",
        max_points: int | None = 50_000,
    ) -> None:
        super().__init__()
        inputs.check_choice("method", method, get_args(MethodName))
        self.density = density or MCDEDensity(bandwidth="loo", sharpness=1.0)
        self.method, self.novelty, self.max_points = method, novelty, max_points
        self.k = None if k is None else inputs.check_count("k", k, 1)
        self.alarm_rate = inputs.check_share("alarm_rate", alarm_rate)
        self.register_buffer("scores", torch.empty(0))
        self.register_buffer("calibration", torch.empty(0))

    @eager
    def fit(self, x: Data, *, progress: bool = False) -> Self:
        self.density.fit(x, progress=progress)
        with torch.no_grad():
            scores = self._score(None)
        self._assign(scores=scores, calibration=scores)
        return self

    def fitted_scores(self) -> Tensor:
        return self.scores.clone()

    @eager
    def forward(self, q: Data) -> Tensor:
        self.density._require_fit()
        rows, shape = inputs.as_queries(q, self.density.points)
        with torch.no_grad():
            return self._score(rows).reshape(shape)

    def calibrate(self, x: Data) -> Self:
        self._assign(calibration=self(x))
        return self

    @property
    def threshold(self) -> Tensor:
        return thresholds.threshold(self.calibration, self.alarm_rate)

    def p_value(self, q: Data) -> Tensor:
        return thresholds.p_values(self(q), self.calibration)

    def predict(self, q: Data) -> Tensor:
        return self(q) > self.threshold

    def _score(self, rows: Tensor | None) -> Tensor:
        density = self.density
        (view, factor), params = density._view(), density._params()
        chain = view.chain
        z = chain.z
        skip: Tensor | None = torch.arange(len(z), device=z.device)
        log_f = stored = view.from_heights(chain.log_others(params.log_h), params) + factor
        if rows is not None:
            (z, factor), skip = density.frame(rows), None
            log_f = view.from_heights(chain.log_kde(z, params.log_h), params) + factor
        if self.method != "local":
            return narrow(density._normalizer().log_z - log_f, density.points.dtype)
        k = min(self.k or 20, len(chain.z) - 1)
        around = stored[chain.reducer.nearest(z, chain.z, k, skip)].logsumexp(1) - math.log(k)
        return narrow(around - log_f, density.points.dtype)
