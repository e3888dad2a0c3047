"""`OutlierScorer`: scores, thresholds and explanations, joined into one module."""

import math
import warnings
from collections.abc import Sequence
from typing import Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_mcde import inputs
from torch_mcde.density import MCDEDensity
from torch_mcde.density.estimate import checksum
from torch_mcde.inputs import Data, eager, saturating_cast
from torch_mcde.outliers import scores
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.defaults import fit_default
from torch_mcde.outliers.explanations import Explanation, explain
from torch_mcde.state import NotFittedError, Stored

MethodName = Literal["auto", "local", "global", "step"]
GeometryName = Literal["euclidean", "cosine"]

CHUNK = 2**22  # values scored at a time


class OutlierScorer(Stored):
    """Scores rows by how anomalous they are: higher is more anomalous. Scores carry no gradient.

    >>> scorer = OutlierScorer(novelty=True).fit(torch.randn(500, 3))
    >>> scorer.predict(torch.tensor([[0.0, 0, 0], [9, 9, 9]]))
    tensor([False,  True])

    Args:
        density: The density that `fit` fits, in place, and scores with. None chooses one from the rows.
        method: ``"local"`` is the paper's ``log S_k``, ``"global"`` is ``-log f``, and ``"step"`` is the length of
            the chain's expected first step. ``"auto"`` chooses.
        k: The neighbours of the local score. None takes 20, or all other rows if there are fewer.
        novelty: True says that the fitted rows are normal, False that they may hold anomalies.
        alarm_rate: The share of normal rows that `predict` flags. It can be changed after the fit.
        geometry: ``"cosine"`` scales each row to unit length first.
        max_points: Above this many rows, a random subset is stored. None stores them all.
    """

    _saved = (
        *("method", "k", "novelty", "alarm_rate", "geometry", "max_points"),
        *("chooses_density", "fitted_method", "column_names", "calibrated"),
    )
    stored_rows: Tensor  # the index of each stored point among the fitted rows
    row_scores: Tensor  # of all fitted rows
    calibration: Tensor
    ruler: Tensor
    density_key: Tensor

    def __init__(
        self,
        density: MCDEDensity | None = None,
        *,
        method: MethodName = "auto",
        k: int | None = None,
        novelty: bool = False,
        alarm_rate: float = 0.01,
        geometry: GeometryName = "euclidean",
        max_points: int | None = 50_000,
    ) -> None:
        super().__init__()
        inputs.check_choice("method", method, get_args(MethodName))
        inputs.check_choice("geometry", geometry, get_args(GeometryName))
        if not isinstance(density, MCDEDensity | None):
            raise ValueError(f"density must be an MCDEDensity or None (got {type(density).__name__}).")
        self.density, self.chooses_density = density or MCDEDensity(), density is None
        self.method, self.novelty, self.geometry = method, bool(novelty), geometry
        self.k = None if k is None else inputs.check_count("k", k, 1)
        self.alarm_rate = inputs.check_share("alarm_rate", alarm_rate)
        self.max_points = None if max_points is None else inputs.check_count("max_points", max_points, 3)
        self.fitted_method, self.column_names, self.calibrated = "", list[str](), False
        for name in ("row_scores", "calibration", "ruler"):
            self.register_buffer(name, torch.empty(0))
        for name in ("stored_rows", "density_key"):
            self.register_buffer(name, torch.empty(0, dtype=torch.int64))

    @eager
    @torch.no_grad()
    def fit(self, x: Data, *, progress: bool = False) -> Self:
        """Fit the density to ``(N, D)`` rows, score them, and take those scores for the calibration."""
        names = [str(name) for name in getattr(x, "columns", [])]
        x = self._embed(inputs.as_rows(x, "x", self.density.points.device).detach())
        order = torch.as_tensor(np.random.default_rng(self.density.seed).permutation(len(x)), device=x.device)
        stored, rest = order[: self.max_points].sort().values, order[self.max_points or len(x) :]
        if self.k is not None and self.method == "local":
            inputs.check_neighbors(self.k, len(stored))
        if len(rest):
            message = f"Storing {len(stored):,} of {len(x):,} rows; all are scored. max_points=None stores them all."
            warnings.warn(message, stacklevel=5)  # past the decorators
        if self.chooses_density:
            chosen, method = fit_default(x[stored], self.method, self.novelty, self.geometry == "cosine", progress)
            self.density._adopt(chosen)
        else:
            method = self._method_for_own_density()
            self.density.fit(x[stored], progress=progress)
        self.fitted_method, self.column_names, self.calibrated = method, names, False
        row_scores = x.new_empty(len(x))
        row_scores[stored] = self._score_stored()
        row_scores[rest] = self._score(x[rest], progress)
        self._assign(stored_rows=stored, row_scores=row_scores, calibration=row_scores, density_key=self._key())
        return self

    @eager
    @torch.no_grad()
    def forward(self, q: Data) -> Tensor:
        """Return the scores of ``(..., D)`` new rows."""
        rows, shape = self._queries(q)
        return self._score(rows).reshape(shape)

    def fitted_scores(self) -> Tensor:
        """Return the scores of the fitted rows, each left out of its own score."""
        self._follow_density()
        return self.row_scores.clone()

    def calibrate(self, x: Data) -> Self:
        """Take p-values and the threshold from normal rows that `fit` has not seen, which makes them exact."""
        calibration = self(x).reshape(-1)
        inputs.check_count("The number of calibration rows", len(calibration), 1)
        self._assign(calibration=calibration)
        self.calibrated = True
        return self

    @property
    def threshold(self) -> Tensor:
        """The score above which a new row is flagged."""
        self._follow_density()
        return Calibration(self.calibration).threshold(self.alarm_rate)

    def p_value(self, q: Data | None = None) -> Tensor:
        """Return the conformal p-values of new rows or, without any, of the fitted rows."""
        p = (lambda s: Calibration(self.calibration).p_values(s))(self.fitted_scores() if q is None else self(q))
        n = len(self.calibration)  # a fitted row must not be counted among the calibration rows as well
        return p if q is not None or self.calibrated else ((p * (n + 1)).round() - 1) / n

    def predict(self, q: Data | None = None) -> Tensor:
        """Return True for the new rows, or without any the fitted rows, whose p-value is at most `alarm_rate`."""
        if q is None:
            return self.p_value() <= inputs.check_share("alarm_rate", self.alarm_rate)
        return self(q) > self.threshold

    @eager
    @torch.no_grad()
    def explain(
        self, q: Data, names: Sequence[str] | None = None, *, columns: int = 3, neighbors: int = 3
    ) -> list[Explanation]:
        """Return for each row its oddest columns and its nearest normal rows.

        ``names`` defaults to those of a fitted data frame, or else to ``x0``, ``x1`` and so on.
        """
        rows, dim = self._queries(q)[0], self.density.points.shape[1]
        names = (self.column_names or [f"x{j}" for j in range(dim)]) if names is None else list(names)
        if len(names) != dim:
            raise ValueError(f"names must name all {dim} columns (got {len(names)}).")
        own = self.row_scores[self.stored_rows]
        normal = own <= own.kthvalue(max(1, math.floor(len(own) * (1 - max(self.alarm_rate, 0.1))))).values
        counts = inputs.check_count("columns", columns, 1), inputs.check_count("neighbors", neighbors, 0)
        return explain(self.density, rows, normal, self.stored_rows, names, *counts)

    def _method_for_own_density(self) -> str:
        density = self.density
        can_step = density.kernel in ("gaussian", "exponential") and density.metric == "euclidean"
        can_step = can_step and not density.frame.bounds
        if self.method == "step" and not can_step:
            raise ValueError(
                'method="step" needs a gaussian or exponential kernel, the euclidean metric and no bounds.'
            )
        return self.method if self.method != "auto" else "step" if self.novelty and can_step else "global"

    def _embed(self, rows: Tensor) -> Tensor:
        if self.geometry == "euclidean":
            return rows
        lengths = torch.linalg.vector_norm(inputs.to_float64(rows), dim=1, keepdim=True)
        if not bool(lengths.all()):
            raise ValueError(f'Row {int(lengths.argmin())} is zero, so it has no direction for geometry="cosine".')
        return (rows / lengths).to(rows.dtype)

    def _queries(self, q: Data) -> tuple[Tensor, tuple[int, ...]]:
        self._follow_density()
        if (
            self.column_names
            and (names := [str(name) for name in getattr(q, "columns", self.column_names)]) != self.column_names
        ):
            raise ValueError(f"The query's columns {names} are not the fitted ones, {self.column_names}.")
        rows, shape = inputs.as_queries(q, self.density.points)
        return self._embed(rows), shape

    def _score(self, rows: Tensor, progress: bool = False) -> Tensor:
        parts = rows.split(max(1, CHUNK // rows.shape[1])) if len(rows) else ()
        out = [rows[:0, 0]]
        for part in tqdm(parts, desc="Scoring", disable=None if progress and len(parts) > 1 else True):
            step = self.fitted_method == "step"
            found = scores.step_scores(self.density, part, self.ruler) if step else self._by_density(part)
            out.append(saturating_cast(found, rows.dtype))
        return torch.cat(out)

    def _score_stored(self) -> Tensor:
        points = self.density.points
        found, ruler = (
            scores.stored_step_scores(self.density)
            if self.fitted_method == "step"
            else (self._by_density(None), points[:0, 0])
        )
        self._assign(ruler=ruler.to(points.dtype))
        return saturating_cast(scores.tie_copies(found, points), points.dtype)

    def _by_density(self, rows: Tensor | None) -> Tensor:
        if self.fitted_method == "global":
            return scores.global_scores(self.density, rows)
        n = len(self.density.points)
        return scores.local_scores(self.density, rows, inputs.check_neighbors(self.k or min(20, n - 1), n))

    def _key(self) -> Tensor:
        """Return checksums of the density and k that survive a change of dtype."""
        parts = (self.density.points, self.density.weights, self.density.log_bandwidth, self.density.log_sharpness)
        return torch.stack([checksum(torch.atleast_1d(part).float()) for part in parts]) + (
            self.density._options_key() + (self.k or 0)
        )

    @eager
    @torch.no_grad()
    def _follow_density(self) -> None:
        """Score the stored points again if the density was trained or updated since."""
        if not self.fitted_method:
            raise NotFittedError("This OutlierScorer is not fitted yet. Call fit(x) first.")
        if torch.compiler.is_exporting():
            raise NotImplementedError("An OutlierScorer cannot be exported. Its density can.")
        if torch.equal(self._key(), self.density_key):
            return
        if self.calibrated or len(self.row_scores) != len(self.stored_rows):
            raise RuntimeError("The density has changed since the calibration, whose rows are gone. Call fit again.")
        own = self._score_stored()
        index = torch.arange(len(own), device=own.device)
        self._assign(stored_rows=index, row_scores=own, calibration=own, density_key=self._key())
