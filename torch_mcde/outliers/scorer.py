"""`OutlierScorer`: a density, a score and a calibration, as one module."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_mcde import inputs
from torch_mcde.core.categories import Categories, varying_categories
from torch_mcde.core.preprocessing import SHARED_UNIT
from torch_mcde.density import FittedDensity, MCDEDensity, probes
from torch_mcde.inputs import Data, eager, saturating_cast
from torch_mcde.outliers.base import CalibratedScorer
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.classes import ClassModel, ClassName, read_classes
from torch_mcde.outliers.columns import Column, describe_columns, fills_of, read_for_fit, read_query
from torch_mcde.outliers.defaults import Defaults
from torch_mcde.outliers.embeddings import are_embeddings
from torch_mcde.outliers.explanations import ClassExplanation, Explanation, NormalPoints, explain
from torch_mcde.outliers.lengths import UNIT_LENGTH, UNSCALED, LengthScaling
from torch_mcde.outliers.own_density import fit_own_density, method_for
from torch_mcde.outliers.scores import SCORES, MethodName, Score, equal_for_copies
from torch_mcde.outliers.selection import SelectionName, select_rows
from torch_mcde.state import NOT_READY_FOR_EXPORT, Snapshot, version_1

if TYPE_CHECKING:
    from torch_mcde.tables.schema import Schema, TableSchema

GeometryName = Literal["auto", "euclidean", "cosine"]

VALUES_AT_A_TIME = 2**22
EMBEDDING_RESOLUTION = 1e-4  # in standard deviations: a network rounds one input differently in each batch
SUSPECT_SHARE = 0.1  # of the stored rows, at least, are too odd to serve an explanation as normal ones


class OutlierScorer(CalibratedScorer):
    """Scores rows by how anomalous they are: higher is more anomalous. Scores carry no gradient.

    `score`, `p_value`, `predict`, `threshold` and `calibrate` are those of every `CalibratedScorer`.

    Args:
        density: The density that `fit` fits, in place, and scores with. None chooses one from the rows.
        method: ``"local"`` is the paper's ``log S_k``, ``"global"`` is ``-log f``, and ``"step"`` is the length of
            the chain's expected first step. ``"stationary"`` is ``-log π`` but for a constant, and
            ``"relations"`` adds to that where a row breaks a tight relation between columns. ``"neighbors"`` is
            for embeddings: the step to the nearest rows, in units of their own spacing. ``"auto"`` chooses.
        k: The neighbours of the local score (None takes 20) or of the neighbours score (None takes 10).
        novelty: True says that the fitted rows are normal, False that they may hold anomalies. Suspect rows then
            get no weight, so that they vouch neither for themselves nor for rows like them.
        alarm_rate: The share of normal rows that `predict` flags. It can be changed after the fit.
        geometry: ``"cosine"`` scales each row to unit length first, and ``"euclidean"`` takes it as it is. ``"auto"``
            damps the lengths of embeddings, and leaves other rows alone.
        max_points: Above this many rows, a subset is stored. None stores them all.
        selection: That subset is ``"random"``, or a ``"coreset"``: each next row is the farthest from those chosen.

    Attributes:
        density: The fitted `MCDEDensity`.
        class_names: The distinct labels that `fit` was given as ``classes``, in rising order.

    Examples:
        >>> scorer = OutlierScorer(novelty=True).fit(torch.randn(500, 3))
        >>> scorer.predict(torch.tensor([[0.0, 0, 0], [9, 9, 9]]))
        tensor([False,  True])
    """

    _saved = (
        *("method", "k", "geometry", "max_points", "selection"),
        *("chooses_density", "fitted_method", "column_names", "schema", "scored_k", "length_scaling", "class_names"),
    )
    _derived = ("_score", "_class_model", "_snapshot")

    stored_rows: Tensor  # the index of each stored point among the fitted rows
    row_scores: Tensor  # of all fitted rows
    score_statistics: Tensor  # see `Score.of_points`
    stored_classes: Tensor  # the index of each stored point's class; empty without classes
    class_statistics: Tensor  # see `ClassModel.pack`
    known_probes: Tensor  # of the density that the scores come from
    _score: Score | None  # on that density
    _class_model: ClassModel | None
    _snapshot: Snapshot | None  # of the probes, which change if another scorer's state is written over this one's

    def __init__(
        self,
        density: MCDEDensity | None = None,
        *,
        method: MethodName = "auto",
        k: int | None = None,
        novelty: bool = False,
        alarm_rate: float = 0.01,
        geometry: GeometryName = "auto",
        max_points: int | None = 50_000,
        selection: SelectionName = "random",
    ) -> None:
        super().__init__(novelty=novelty, alarm_rate=alarm_rate)
        inputs.check_choice("method", method, get_args(MethodName))
        inputs.check_choice("geometry", geometry, get_args(GeometryName))
        inputs.check_choice("selection", selection, get_args(SelectionName))
        if not isinstance(density, MCDEDensity | None):
            raise ValueError(f"density must be an MCDEDensity or None (got {type(density).__name__}).")
        self.chooses_density = density is None
        self.density = density or MCDEDensity()
        self.method = method
        self.k = None if k is None else inputs.check_count("k", k, 1)
        self.geometry = geometry
        self.max_points = None if max_points is None else inputs.check_count("max_points", max_points, inputs.MIN_ROWS)
        self.selection = selection

        self.fitted_method = ""
        self.column_names: list[str] = []
        self.schema: TableSchema | None = None
        self.scored_k = self.k
        self.length_scaling: Sequence[Any] = tuple(UNSCALED)  # the fields of a `LengthScaling`
        self.class_names: list[ClassName] = []
        for name in ("stored_rows", "stored_classes"):
            self.register_buffer(name, torch.empty(0, dtype=torch.int64))
        for name in ("row_scores", "score_statistics", "class_statistics", "known_probes"):
            self.register_buffer(name, torch.empty(0))

    # Fitting

    @eager
    @torch.no_grad()
    def fit(
        self,
        x: Data,
        *,
        classes: Any = None,
        embeddings: bool | None = None,
        columns: "Schema | None" = None,
        progress: bool = False,
    ) -> Self:
        """Fit the density, score the rows, and take those scores for the calibration.

        Args:
            x: ``(N, D)`` or ``(N,)`` rows, at least three. A pandas, Polars or Arrow table may have categories and
                gaps, and later ones are matched to its columns by name.
            classes: ``(N,)`` labels, as whole numbers or texts: the class of each row. They sharpen the score, even
                out the false alarms among the classes, and let `explain` name the nearest one. New rows need none.
            embeddings: Whether the default should take the rows for embeddings. None tells from the rows.
            columns: If ``x`` is the ``values`` of a ``read_table``, its ``schema``, which tells the categories.
            progress: Show the steps of long work.

        Returns:
            The scorer.

        Examples:
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"heat": torch.randn(200), "site": ["north", "south"] * 100})
            >>> scorer = OutlierScorer().fit(frame)
            >>> scorer.predict(pd.DataFrame({"site": ["south", "north"], "heat": [0.0, 9.0]}))
            tensor([False,  True])
        """
        table = read_for_fit(x, columns)
        rows = inputs.as_rows(table.values, "x", self.density.points.device).detach()
        table.check_width(rows.shape[1])
        class_names, class_indices = ([], None) if classes is None else read_classes(classes, len(rows))
        categories = [] if self.geometry == "cosine" else table.categories
        embeddings = self.chooses_density and are_embeddings(rows, categories, self.method, self.geometry, embeddings)
        scaling = self._choose_scaling(rows, categories, embeddings)
        rows = scaling(rows)
        stored, others = select_rows(rows, self.max_points, self.density.seed, self.selection)
        if self.k is not None and self.method in ("local", "neighbors"):
            inputs.check_neighbors(self.k, len(stored))
        if len(others):
            message = f"Storing {len(stored):,} of {len(rows):,} rows; all are scored. max_points=None stores them all."
            warnings.warn(message, stacklevel=5)  # past the decorators

        self.fitted_method = self._fit_density(rows[stored], categories, fills_of(table.schema), embeddings, progress)
        self.length_scaling = tuple(scaling)
        self.class_names = class_names
        self._assign(stored_classes=stored[:0] if class_indices is None else class_indices.to(stored.device)[stored])
        self.column_names = table.names
        self.schema = table.schema

        row_scores = rows.new_empty(len(rows))
        row_scores[stored] = self._score_points()
        row_scores[others] = self._score_rows(rows[others], progress)
        self._assign(stored_rows=stored, row_scores=row_scores)
        self._calibrate_by_fit(row_scores)
        self._settle()
        return self

    def _choose_scaling(self, rows: Tensor, categories: Categories, embeddings: bool) -> LengthScaling:
        if self.geometry == "cosine":
            return UNIT_LENGTH
        is_damped = embeddings and self.geometry == "auto" and self.method in ("auto", "neighbors")
        if not is_damped or varying_categories(rows, categories):
            return UNSCALED
        return LengthScaling.damping(rows)

    def _fit_density(
        self, rows: Tensor, categories: Categories, fills: Mapping[int, float], embeddings: bool, progress: bool
    ) -> str:
        """Fit the density, and return the name of the score to take from it."""
        if not self.chooses_density:
            method = method_for(self.density, self.method, self.novelty)
            fit_own_density(self.density, rows, categories, self.novelty, progress)
            return method
        with tqdm(desc="Fitting the density", unit=" steps", delay=1, disable=not progress) as bar:
            defaults = Defaults(rows, categories, fills, embeddings, progress=bar.update)
            fitted, method = defaults.fit(self.method, self.k, self.novelty)
        fitted.normalizer_values()  # if the density cannot be normalised, the fit fails
        self.density.hold(fitted)
        return method

    @property
    def is_fitted(self) -> bool:
        """Whether the scorer has been fitted, or has loaded a fitted state. Until then, queries raise."""
        return bool(self.fitted_method)

    # Scores and explanations

    @eager
    @inputs.without_gradients
    def forward(self, q: Data) -> Tensor:
        """Score new rows. Calling the module does this.

        Args:
            q: ``(..., D)`` rows.

        Returns:
            ``(...)`` scores, on the scale of `fitted_scores`.
        """
        rows, shape = self._queries(q)
        return self._score_rows(self._scaling(rows)).reshape(shape)

    def fitted_scores(self) -> Tensor:
        """Return the ``(N,)`` scores of the fitted rows, each left out of its own score.

        Examples:
            >>> x = torch.cat([torch.randn(200, 2), torch.full((1, 2), 9.0)])
            >>> OutlierScorer().fit(x).fitted_scores().argmax()
            tensor(200)
        """
        self._follow_density()
        return self.row_scores.clone()

    @eager
    @torch.no_grad()
    def explain(
        self, q: Data, names: Sequence[str] | None = None, *, columns: int = 3, neighbors: int = 3
    ) -> list[Explanation]:
        """Say for each row which columns make it odd, and which normal rows are nearest.

        Args:
            q: ``(..., D)`` rows.
            names: Those of the D columns. None takes those of a fitted data frame, or else ``x0``, ``x1`` and so on.
            columns: How many columns to name.
            neighbors: How many normal rows to name.

        Returns:
            An `Explanation` for each row. After a fit with ``classes``, it also has the ``nearest_class`` and the
                ``neighbor_classes``.

        Examples:
            >>> scorer = OutlierScorer().fit(torch.randn(300, 2))
            >>> [why] = scorer.explain([0.0, 9.0], names=["heat", "flow"])
            >>> why.columns[0][0]
            'flow'
        """
        self._follow_density()
        dim = self.density.points.shape[1]
        if names is None:
            names = self.column_names or [f"x{column}" for column in range(dim)]
        if len(names) != dim:
            raise ValueError(f"names must name all {dim} columns (got {len(names)}).")
        count = inputs.check_count("columns", columns, 1)
        neighbors = inputs.check_count("neighbors", neighbors, 0)
        return self.explain_columns(q, describe_columns(names, self.schema), count, neighbors)

    @eager
    @torch.no_grad()
    def explain_columns(self, q: Data, columns: Sequence[Column], count: int, neighbors: int) -> list[Explanation]:
        """Return `explain` for columns that the caller knows better than the scorer. For the report."""
        rows, _ = self._queries(q)
        lengths = self._scaling.divisors(rows)
        x = rows / lengths
        assert self._score is not None
        explanations = explain(
            self._normal_points(),
            x,
            broken=self._score.broken_relations(x, self.score_statistics),
            lengths=lengths,
            columns=columns,
            named_columns=count,
            neighbors=neighbors,
        )
        return self._with_classes(explanations, x) if self.class_names else explanations

    def _with_classes(self, explanations: list[Explanation], x: Tensor) -> list[Explanation]:
        names = self.class_names
        if self._class_model is None:  # the rows that have weight are all of one class
            nearest = [int(self.stored_classes[self.density.fitted_density().weighted_rows[0]])] * len(x)
        else:
            nearest = self._class_model.nearest(x).tolist()
        class_of_row = dict(zip(self.stored_rows.tolist(), self.stored_classes.tolist(), strict=True))
        return [
            ClassExplanation.of(why, names[index], [names[class_of_row[row]] for row in why.neighbors])
            for why, index in zip(explanations, nearest, strict=True)
        ]

    @eager
    @torch.no_grad()
    def expected_rows(self, q: Data) -> Tensor:
        """Return the ``(M, D)`` means of the normal rows that `explain` compares with. For the report."""
        rows, _ = self._queries(q)
        lengths = self._scaling.divisors(rows)
        return (self._normal_points().expected(rows / lengths) * lengths).to(rows.dtype)

    def _normal_points(self) -> NormalPoints:
        scores = self.row_scores[self.stored_rows]
        normal_share = 1 - max(self.alarm_rate, SUSPECT_SHARE)
        count = max(1, math.floor(len(scores) * normal_share))
        is_normal = scores <= scores.sort().values[count - 1]
        return NormalPoints(self.density.fitted_density(), is_normal, self.stored_rows)

    @eager
    def calibration(self) -> Calibration:
        self._follow_density()
        return super().calibration()

    @property
    def resolution(self) -> float:
        is_of_embeddings = self.fitted_method in ("step", "neighbors") and self.density.preprocess in SHARED_UNIT
        return EMBEDDING_RESOLUTION if is_of_embeddings else 0.0

    @property
    def scales_rows(self) -> bool:
        """Whether the density holds the rows with other lengths than they came with."""
        return self._scaling.power > 0

    @property
    def _scaling(self) -> LengthScaling:
        return LengthScaling(*self.length_scaling)

    def _queries(self, q: Data) -> tuple[Tensor, tuple[int, ...]]:
        self._follow_density()
        return inputs.as_queries(self.values_of(q), self.density.points)

    def values_of(self, q: Data) -> Data:
        """Return a data frame as numbers, in the fitted columns, and anything else as it is. For the wrappers."""
        return read_query(q, self.schema, self.column_names)

    def _score_points(self) -> Tensor:
        """Take the density as it is now, and return the scores of its points."""
        score = self._present_score()
        points = score.density.points
        scores, statistics = score.of_points()
        class_statistics = points.new_empty(0)
        if self.class_names and len(self.stored_classes[score.density.weighted_rows].unique()) > 1:
            model, scores = ClassModel.fit(score.density, self.stored_classes, len(self.class_names), scores)
            class_statistics = model.pack().to(points.dtype)
        self._assign(class_statistics=class_statistics)
        self._assign(score_statistics=statistics.to(points.dtype), known_probes=score.density.probes)
        self.scored_k = self.k
        self._remember(score)
        return saturating_cast(equal_for_copies(scores, points), points.dtype)

    def _score_rows(self, rows: Tensor, progress: bool = False) -> Tensor:
        assert self._score is not None
        batches: Sequence[Tensor] = [rows]  # an exported program leaves the number of rows open
        if not inputs.is_exporting():
            if not len(rows):
                return rows.new_empty(0)
            batches = rows.split(max(1, VALUES_AT_A_TIME // rows.shape[1]))
        shown = progress and len(batches) > 1
        bar = tqdm(batches, desc="Scoring", disable=None) if shown else batches
        return saturating_cast(torch.cat([self._score_batch(self._score, batch) for batch in bar]), rows.dtype)

    def _score_batch(self, score: Score, rows: Tensor) -> Tensor:
        rows = score.density.place_unknown(rows)
        scores = score.of_rows(rows, self.score_statistics)
        return scores if self._class_model is None else self._class_model.join(scores, rows)

    # The scores follow a density that is trained or updated after the fit

    @torch.no_grad()
    def _present_score(self) -> Score:
        return SCORES[self.fitted_method](self.density.fitted_density(), self.k, fills_of(self.schema))

    def _remember(self, score: Score) -> None:
        self._score = score
        self._class_model = None
        if len(self.class_statistics):
            dim = score.density.points.shape[1]
            self._class_model = ClassModel.unpack(self.class_statistics, len(self.class_names), dim)
        self._snapshot = Snapshot([self.known_probes])

    def _is_remembered(self, density: FittedDensity) -> bool:
        if self._score is None or self._snapshot is None or self.k != self.scored_k:
            return False
        return density is self._score.density and self._snapshot.matches([self.known_probes])

    def _scores_belong_to(self, density: FittedDensity) -> bool:
        if self.k != self.scored_k:
            return False
        if version_1.is_checksum(self.known_probes):
            return torch.equal(self.known_probes, version_1.scores_checksum(self.density, self.k))
        if self._score is not None and self._snapshot is not None and self._snapshot.matches([self.known_probes]):
            return density.is_like(self._score.density)  # exact, where the old density is still at hand
        return probes.agree(self.known_probes, density.probes)

    @eager
    def _follow_density(self) -> None:
        self._check_fitted()
        if inputs.is_exporting():
            self._check_settled()  # outside `no_grad`, whose empty block would keep the saved program from loading
        else:
            self._catch_up()

    @torch.no_grad()
    def _catch_up(self) -> None:
        inputs.refuse_transforms("An OutlierScorer")
        density = self.density.fitted_density()
        if self._is_remembered(density):
            return
        if self._scores_belong_to(density):
            self._assign(known_probes=density.probes)
            self._remember(self._present_score())
            return
        if self.calibrated or len(self.row_scores) != len(self.stored_rows):
            raise RuntimeError("The density has changed since the calibration, whose rows are gone. Call fit again.")
        if self.class_names and density.points.shape[0] != len(self.stored_classes):
            raise RuntimeError("The density has other rows than the classes were given for. Call fit again.")
        scores = self._score_points()
        all_rows = torch.arange(len(scores), device=scores.device)
        self._assign(stored_rows=all_rows, row_scores=scores, calibration_scores=scores)

    # For torch.export, which takes the remembered score and calibration into its program

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if not mode and self.is_fitted and not self.row_scores.is_meta and not torch.compiler.is_compiling():
            with contextlib.suppress(RuntimeError, ValueError):  # a scorer that is out of date says so when it is used
                self._settle()
        return self

    def _settle(self) -> None:
        self.calibration()
        assert self._score is not None
        self._score.settle()

    def _check_settled(self) -> None:
        density = self.density.settled_density()
        if self._score is None or self._score.density is not density or self.k != self.scored_k:
            raise RuntimeError(NOT_READY_FOR_EXPORT)
