"""Pictures of a density over its rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from torch import Tensor

from torch_mcde.density.questions.columns import Columns
from torch_mcde.inputs import sample_rows

MAX_COLUMNS = 10
CONTOUR_MASSES = (0.95, 0.8, 0.5)
N_SAMPLES = 2000
_MAX_DOTS = 3000
_CURVE_STEPS = 400
_PAIR_STEPS = 120
_CORNER_STEPS = 50
_PANEL_GAP = 0.08  # of a panel's width


class Subject(NamedTuple):
    """The stored rows, their weights, samples of the density, and the log marginal of some columns at some values."""

    columns: Columns
    weights: Tensor
    samples: Tensor
    log_marginal: Callable[[list[int], Tensor], Tensor]

    def values(self, position: int) -> np.ndarray:
        return self.columns.points[self.weights > 0, position].cpu().double().numpy()

    def density(self, positions: list[int], grid: list[np.ndarray]) -> np.ndarray:
        rows = np.stack([axis.ravel() for axis in grid], 1)
        log_prob = self.log_marginal(positions, torch.as_tensor(rows).to(self.columns.points))
        return np.exp(log_prob.cpu().double().numpy()).reshape(grid[0].shape)


def draw(subject: Subject, positions: list[int], ax: Axes | None) -> Axes:
    """Draw the plot that suits this many columns."""
    if len(positions) > MAX_COLUMNS:
        raise ValueError(f"A corner plot has room for {MAX_COLUMNS} columns (got {len(positions)}). Choose some.")
    subject.log_marginal(positions[:2], subject.columns.points[:1, positions[:2]])  # a refusal leaves no figure behind
    if ax is None:
        side = max(6.0, 1.6 * len(positions))
        _, ax = plt.subplots(figsize=(side, side) if len(positions) > 2 else None, layout="constrained")

    if len(positions) == 1:
        _curve(subject, positions[0], ax)
    elif len(positions) == 2:
        _contours(subject, positions, ax, _PAIR_STEPS)
    else:
        _corner(subject, positions, ax)
    return ax


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Return the range of the values with a margin. A long tail is cut, at half the central 98% beyond that."""
    low, high = np.quantile(values, [0.01, 0.99])
    if low == high:
        low, high = values.min(), values.max()
    span = (high - low) or max(abs(low), 1.0) / 100
    return max(values.min() - span / 8, low - span / 2), min(values.max() + span / 8, high + span / 2)


def _label(subject: Subject, position: int) -> str:
    values = subject.values(position)
    low, high = _limits(values)
    n_outside = int(((values < low) | (values > high)).sum())
    label = subject.columns.label(position).replace("$", r"\$")
    return f"{label}\n({n_outside:,} off the axis)" if n_outside else label


def _bin_edges(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Make each bin a whole number of the values' steps wide, or rounded values would give a comb."""
    width = (high - low) / min(60, len(values) ** 0.5)
    distinct = np.unique(values[(values >= low) & (values <= high)])
    step = np.median(np.diff(distinct)) if len(distinct) > 1 else width
    width = math.ceil(width / step) * step
    return np.arange(distinct[0] - step / 2, distinct[-1] + width, width)


def _curve(subject: Subject, position: int, ax: Axes) -> None:
    values = subject.values(position)
    limits = _limits(values)
    weights = subject.weights[subject.weights > 0].cpu().double().numpy()
    masses, edges = np.histogram(values, _bin_edges(values, *limits), weights=weights / weights.sum())
    ax.stairs(masses / np.diff(edges), edges, fill=True, color="0.85")

    grid = np.linspace(*limits, _CURVE_STEPS)
    ax.plot(grid, subject.density([position], [grid]))
    ax.set(xlim=limits, xlabel=_label(subject, position), ylabel="density")


def _contours(subject: Subject, positions: list[int], ax: Axes, steps: int) -> None:
    x, y = map(subject.values, positions)
    grid = np.meshgrid(np.linspace(*_limits(x), steps), np.linspace(*_limits(y), steps))
    density = subject.density(positions, list(grid))

    # A level that encloses a share of the mass has that share of the samples above it.
    at_samples = subject.density(positions, list(subject.samples[:, positions].T.cpu().numpy()))
    levels = np.quantile(at_samples, 1 - np.array(CONTOUR_MASSES))
    levels = np.unique([*levels, 2 * max(density.max(), at_samples.max())])

    x, y = sample_rows(torch.as_tensor(np.column_stack([x, y])), _MAX_DOTS).numpy().T
    ax.contourf(*grid, density, levels, colors=["#c6dbef", "#84b9dd", "#3d8cc4"])
    ax.scatter(x, y, s=2, color="0.1", alpha=min(0.7, 12 / len(x) ** 0.5), linewidths=0)
    ax.set(xlim=grid[0][0, [0, -1]], ylim=grid[1][[0, -1], 0])
    ax.set(xlabel=_label(subject, positions[0]), ylabel=_label(subject, positions[1]))


def _corner(subject: Subject, positions: list[int], ax: Axes) -> None:
    ax.set_axis_off()
    size = 1 / len(positions)
    for row, y_position in enumerate(positions):
        for column, x_position in enumerate(positions[: row + 1]):
            inner = size * (1 - _PANEL_GAP)
            panel = ax.inset_axes((column * size, 1 - (row + 1) * size, inner, inner))
            if row == column:
                _curve(subject, x_position, panel)
                panel.set(ylabel="", yticks=[])
            else:
                _contours(subject, [x_position, y_position], panel, _CORNER_STEPS)

            panel.locator_params(nbins=3, prune="upper", axis="x" if row == column else "both")
            panel.tick_params(labelsize="small", labelbottom=row == len(positions) - 1, labelleft=column == 0)
            if row < len(positions) - 1:
                panel.set_xlabel("")
            if column > 0:
                panel.set_ylabel("")
