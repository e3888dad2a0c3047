"""The questions that both density modules take."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_mcde import inputs
from torch_mcde.core.mixture import Conditional, Mixture
from torch_mcde.density.frames import numbers_by_name
from torch_mcde.density.questions.columns import Columns, Selection, is_single
from torch_mcde.density.questions.distribution import ColumnDistribution
from torch_mcde.density.questions.gaps import fill_gaps
from torch_mcde.inputs import Data, eager
from torch_mcde.state import NotFittedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Questions:
    """Marginals, conditionals, gaps and plots, for a module that can give itself as a `Mixture`."""

    points: Tensor
    weights: Tensor
    column_names: list[str]

    @property
    def is_fitted(self) -> bool:
        """Whether the module has points, from `fit` or a loaded state. Until then, queries raise."""
        return self.points.numel() > 0

    def mixture(self) -> Mixture:
        """Return the module as it is now, differentiable in its tensors. It is for the package's own use."""
        raise NotImplementedError

    def log_prob(self, q: Data) -> Tensor:
        raise NotImplementedError

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        raise NotImplementedError

    def _require_fit(self) -> None:
        if not self.is_fitted:
            raise NotFittedError.of(self)

    @property
    def _columns(self) -> Columns:
        return Columns(self.points, self.column_names)

    @eager
    def marginal(self, columns: Selection) -> ColumnDistribution:
        """Return the density of some columns, with the others integrated out.

        Args:
            columns: A position or a name, or a list of them.

        Examples:
            >>> from torch_mcde import AdaptiveDensity
            >>> density = AdaptiveDensity().fit(torch.randn(2000, 3))
            >>> round(density.marginal(2).cdf(0.0).item(), 1)
            0.5
        """
        mixture = self.mixture()
        wanted = self._columns.positions(columns)
        conditional = Conditional.given_nothing(mixture.select(wanted))
        return ColumnDistribution(conditional, self._columns.select(wanted), (), is_single(columns))

    @eager
    def conditional(self, columns: Selection, given: Data) -> ColumnDistribution:
        """Return ``f(columns | given) = f(columns, given) / f(given)``, for each of the given rows.

        Columns that are in neither are integrated out.

        Args:
            columns: A position or a name, or a list of them.
            given: A dict from columns to their values, or a data frame with some of the other columns. An array
                holds all the others in their order, or is ``(M, D)`` whole rows, whose ``columns`` are not read.

        Examples:
            >>> from torch_mcde import AdaptiveDensity
            >>> x = torch.randn(500)
            >>> density = AdaptiveDensity().fit(torch.stack([x, 3 * x + 0.1 * torch.randn(500)], 1))
            >>> density.conditional(1, given={0: [-1.0, 1.0]}).mean.round().tolist()
            [-3.0, 3.0]
        """
        mixture = self.mixture()
        wanted = self._columns.positions(columns)
        known, rows, shape = self._columns.given(given, wanted)
        conditional = Conditional(mixture.select(known + wanted), rows.clone())
        return ColumnDistribution(conditional, self._columns.select(wanted), shape, is_single(columns))

    @eager
    @torch.no_grad()
    def impute(self, x: Data) -> Tensor:
        """Fill each gap with its mean given the rest of its row.

        Each kernel's own mean is kept within the range of the fitted rows, less their wild values. Where a wild value
        or a pile of equal ones is the likeliest, the gap gets that. A column of whole numbers gets a whole number.

        Args:
            x: ``(..., D)`` rows with NaN for a gap, or a data frame with gaps.

        Returns:
            ``(..., D)`` rows, with their columns in the fitted order. The other values are as they were.

        Examples:
            >>> from torch_mcde import AdaptiveDensity
            >>> x = torch.randn(500)
            >>> density = AdaptiveDensity().fit(torch.stack([x, 3 * x + 0.1 * torch.randn(500)], 1))
            >>> density.impute([[1.0, torch.nan], [torch.nan, -3.0]]).round().tolist()
            [[1.0, 3.0], [-1.0, -3.0]]
        """
        self._require_fit()
        x, _ = numbers_by_name(x, self.column_names, allows_gaps=True)
        rows, shape = inputs.as_queries(x, self.points, checks_values=False)
        inputs.check_finite(rows.masked_fill(rows.isnan(), 0), "Apart from its gaps, x")
        return self._filled(rows).reshape(*shape, rows.shape[1])

    def _filled(self, rows: Tensor) -> Tensor:
        return fill_gaps(self.mixture(), rows, self.points[self.weights > 0])

    @eager
    @torch.no_grad()
    def plot(self, columns: Selection | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one column's density over its histogram, a pair's contours over its rows, or a corner plot of more.

        The contours enclose 50%, 80% and 95% of the mass.

        Args:
            columns: A position or a name, or a list of at most 10. By default, all.
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes. The panels of a corner plot are their ``child_axes``.

        Examples:
            >>> from torch_mcde import AdaptiveDensity
            >>> density = AdaptiveDensity().fit(torch.randn(100, 3))
            >>> density.plot([0, 2]).figure.savefig("pair.png")
        """
        from torch_mcde.density.questions import plots  # it loads matplotlib

        self._require_fit()
        positions = self._columns.all if columns is None else self._columns.positions(columns)
        samples = self._smooth_sample(plots.N_SAMPLES, torch.Generator().manual_seed(0))
        return plots.draw(plots.Subject(self._columns, self.weights, samples, self._log_marginal), positions, ax)

    def _smooth_sample(self, n: int, generator: torch.Generator) -> Tensor:
        """Draw rows that follow `log_prob`."""
        return self.sample(n, generator=generator)

    def _log_marginal(self, positions: list[int], rows: Tensor) -> Tensor:
        if sorted(positions) == self._columns.all:  # any density has this one
            return self.log_prob(rows[:, [positions.index(position) for position in self._columns.all]])
        return self.mixture().select(positions).log_prob(rows)
