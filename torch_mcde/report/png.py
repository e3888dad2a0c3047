"""report.png: the scores, a map of the rows and the ROC curve above, and the top rows below."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torch_mcde.report.findings import TOP_ROWS, Findings, RocCurve, RowMap, Summary, TopRow
from torch_mcde.report.histogram import MANY_ROWS, histogram_edges, histogram_limit
from torch_mcde.report.png_timeline import draw_timeline, timeline_height
from torch_mcde.report.text import one_line

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' text is never markup
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_UNFLAGGED_COLOR = "#4c78a8"
_FLAGGED_COLOR = "#d1495b"
_LOG_FLOOR = 0.7  # below 1, so that a bar of one row shows

# The characters that fit in each place.
_SOURCE_WIDTH = 70
_ID_WIDTH = 20
_LONE_ID_WIDTH = 110  # with no reason beside it
_REASON_WIDTH = 105
_CAPTION_WIDTH = 16

# Where the columns of the top rows begin, as shares of the figure's width.
_MARGIN = 0.03
_ROW_X = 0.0
_SCORE_X = 0.07
_THIRD_X = 0.15
_FOURTH_X = 0.33


def save_png(findings: Findings, path: Path) -> None:
    """Draw the findings, and save the picture."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        _draw(findings).savefig(path, dpi=110)


def _draw(findings: Findings) -> Figure:
    summary = findings.summary
    heights = [4.3, 3.2] if findings.timeline is None else [timeline_height(findings.timeline), 2.6, 3.0]  # in inches
    figure = Figure(figsize=(13, sum(heights)), layout="constrained")
    source = one_line(summary.source, _SOURCE_WIDTH)
    figure.suptitle(f"{source}: {summary.flagged:,} of {summary.rows:,} {summary.unit} flagged", size=15)
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    *top, upper, lower = (figure.add_subfigure(grid[place]) for place in range(len(heights)))
    if top:
        draw_timeline(top[0], findings, line_color=_UNFLAGGED_COLOR, flagged_color=_FLAGGED_COLOR)

    panel_count = 1 + (findings.row_map is not None) + (findings.roc_curve is not None)
    panels = iter(upper.subplots(1, panel_count, squeeze=False)[0])
    _draw_histogram(next(panels), findings.scores, findings.flagged, summary.threshold)
    if findings.row_map is not None:
        _draw_map(next(panels), findings.row_map, summary)
    if findings.roc_curve is not None:
        _draw_roc_curve(next(panels), findings.roc_curve, summary.auroc)

    if findings.top_rows[0].image is None:
        title = "Peaks of the highest events" if summary.events else "Highest scores"
        _draw_top_rows(lower.subplots(), findings.top_rows, title)
    else:
        _draw_top_images(lower, findings.top_rows)
    return figure


# The upper half


def _draw_histogram(axes: Axes, scores: np.ndarray, flagged: np.ndarray, threshold: float | None) -> None:
    limit = histogram_limit(scores, threshold)
    shown = np.minimum(scores, limit)
    log_scale = len(scores) > MANY_ROWS
    axes.hist(
        [shown[~flagged], shown[flagged]],
        histogram_edges(shown).tolist(),
        stacked=True,
        color=[_UNFLAGGED_COLOR, _FLAGGED_COLOR],
        label=["not flagged", "flagged"],
        log=log_scale,
    )
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter("")
    if threshold is not None:
        axes.axvline(threshold, color="black", linestyle="--", label="threshold")
    axes.set(title="Scores", xlabel="score", ylabel="rows")
    if scores.max() > limit:
        axes.set_xlabel("score (the last bar holds all higher ones)")
    axes.set_ylim(bottom=_LOG_FLOOR if log_scale else 0)
    axes.legend(loc="upper right", frameon=False)


def _draw_map(axes: Axes, row_map: RowMap, summary: Summary) -> None:
    if row_map.has_one_column:
        axes.set(title="Score by value", xlabel="standardised value", ylabel="score")
    else:
        title = "Map of the latents" if row_map.shows_latents else "Map of the rows"
        axes.set(title=title, xlabel="principal component 1", ylabel="principal component 2")
    size = 3 if len(row_map.points) > MANY_ROWS else 6
    others = row_map.points[~row_map.flagged]
    flagged = row_map.points[row_map.flagged]
    axes.plot(others[:, 0], others[:, 1], "o", color=_UNFLAGGED_COLOR, markersize=size, alpha=0.5, markeredgewidth=0)
    axes.plot(flagged[:, 0], flagged[:, 1], "o", color=_FLAGGED_COLOR, markersize=size)
    if len(row_map.points) < summary.rows:
        sample = f"{len(others):,} of {summary.rows - summary.flagged:,} others"
        axes.set_xlabel(
            f"{axes.get_xlabel()}\n(shows {len(flagged):,} of {summary.flagged:,} flagged rows, and {sample})"
        )


def _draw_roc_curve(axes: Axes, curve: RocCurve, auroc: float | None) -> None:
    axes.plot(curve.false_positive_rate, curve.true_positive_rate, color=_UNFLAGGED_COLOR)
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.set(xlabel="share of normal rows flagged", ylabel="share of anomalies found")
    axes.set_title(f"ROC curve (AUROC {auroc:.3f})")


# The lower half


@dataclass(frozen=True)
class _Column:
    x: float
    heading: str
    cells: list[str]


def _draw_top_rows(axes: Axes, rows: list[TopRow], title: str) -> None:
    for column in _columns(rows):
        axes.text(column.x, 0, column.heading, weight="bold", clip_on=True)
        for line, (row, cell) in enumerate(zip(rows, column.cells, strict=True), start=1):
            axes.text(column.x, line, cell, color=_text_color(row), clip_on=True)
    axes.set_title(title, loc="left", x=_MARGIN)
    axes.set(xlim=(-_MARGIN, 1), ylim=(TOP_ROWS + 0.5, -1))
    axes.set_axis_off()


def _columns(rows: list[TopRow]) -> list[_Column]:
    """Return the row's number and score, its first id if the input has ids, and its reason if there are any."""
    columns = [
        _Column(_ROW_X, "row", [str(row.row) for row in rows]),
        _Column(_SCORE_X, "score", [f"{row.score:.4g}" for row in rows]),
    ]
    reasons = [one_line(row.reason, _REASON_WIDTH) for row in rows if row.reason is not None]
    id_names = list(rows[0].ids)
    if id_names:
        name = id_names[0]
        width = _ID_WIDTH if reasons else _LONE_ID_WIDTH
        columns.append(_Column(_THIRD_X, one_line(name, _ID_WIDTH), [one_line(row.ids[name], width) for row in rows]))
    if reasons:
        x = _FOURTH_X if id_names else _THIRD_X
        columns.append(_Column(x, "why it is odd, with each column's share", reasons))
    return columns


def _draw_top_images(figure: SubFigure, rows: list[TopRow]) -> None:
    grid = figure.subplots(2, TOP_ROWS, subplot_kw={"xticks": [], "yticks": []})
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, row in zip(grid[0], rows, strict=False):
        axes.imshow(row.image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(_caption(row), size=9, color=_text_color(row))

    overlays = [row.overlay for row in rows if row.overlay is not None]
    if overlays:
        figure.suptitle("Highest scores, and below them where each is odd")
        for axes, overlay in zip(grid[1], overlays, strict=False):
            axes.imshow(overlay)
        return

    error_maps = [row.error_map for row in rows if row.error_map is not None]
    if not error_maps:
        figure.suptitle("Highest scores")
        return
    figure.suptitle("Highest scores, and below them where each is odd")
    largest_error = float(np.max(error_maps))
    for axes, error_map in zip(grid[1], error_maps, strict=False):
        axes.imshow(error_map, cmap="Reds", vmin=0, vmax=largest_error)


def _caption(row: TopRow) -> str:
    name = next(iter(row.ids.values()), f"row {row.row}")
    ending = name[-_CAPTION_WIDTH:]  # paths differ at their ends
    return f"{one_line(ending, _CAPTION_WIDTH)}\n{row.score:.3g}"


def _text_color(row: TopRow) -> str:
    return _FLAGGED_COLOR if row.flagged else "black"
