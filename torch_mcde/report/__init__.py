"""What a person sees of a run: a reason for each alarm, the summary and report.png."""

import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor
from torchmetrics.functional.classification import binary_roc

from torch_mcde.lightning import Autoencoder, LatentAnomalyDetector
from torch_mcde.lightning.batches import Columns
from torch_mcde.lightning.metrics import metrics, ranks
from torch_mcde.tables import Table

_TOP = 10  # rows in the report
_EXPLAINED = 2000  # rows with a reason in scores.csv
_MAPPED = 4000  # points on the map
_NORMAL, _FLAGGED = "#4c78a8", "#d1495b"


def _top(result: Columns, count: int) -> Tensor:
    return result["score"].argsort(descending=True, stable=True)[:count]


def _plain(text: str, width: int) -> str:
    """Return a user's text as one line of printable characters, which no terminal takes for a command."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= width else text[: width - 1] + "…"


@torch.no_grad()
def reasons(detector: LatentAnomalyDetector, table: Table, result: Columns) -> dict[int, str]:
    """Name the columns that make the highest-scoring rows odd, by the rows' places in ``table``."""
    if table.values.ndim != 2 or table.schema is None:
        return {}
    top = _top(result, min(max(int(result["anomaly"].sum()), _TOP), _EXPLAINED))
    x = table.values[top].to(detector.device)
    if isinstance(detector.encoder, Autoencoder):
        squares = detector.encoder.eval().residuals(x, detector.encoder(x)).square()
        shares, columns = (squares / squares.sum(1, keepdim=True).clamp_min(1e-30)).topk(min(3, x.shape[1]))
        named = [[table.names[column] for column in row] for row in columns.tolist()]
        causes = [list(zip(*row, strict=True)) for row in zip(named, shares.tolist(), strict=True)]
    elif isinstance(detector.encoder, torch.nn.Identity):
        causes = [list(explanation.columns) for explanation in detector.scorer.explain(x, names=table.names)]
    else:
        return {}
    return {
        index: ", ".join(f"{name} ({share:.0%})" for name, share in cause if share >= 0.005)
        for index, cause in zip(top.tolist(), causes, strict=True)
    }


def summarize(detector: LatentAnomalyDetector, table: Table, result: Columns, fitted: bool) -> dict[str, Any]:
    """Return the figures of a run, as plain values. ``fitted`` says that the rows are the detector's own."""
    threshold, compared = detector.threshold, int(detector.calibration.held_out.sum())
    if fitted:  # those are ranked among themselves
        compared = len(table.values)
        enough = detector.alarm_rate * compared + 1e-9 >= 1
        threshold = float(result["score"][~result["anomaly"]].max()) if enough else math.inf
    quality = {} if table.labels is None else metrics(result["score"], table.labels)
    return {
        "rows": len(table.values),
        "row_shape": list(table.values.shape[1:]),
        "notes": table.notes,
        "encoder": detector.hparams.get("encoder", type(detector.encoder).__name__),
        "fitted_rows": len(detector.calibration.held_out),
        "calibration_rows": compared,
        "stored_points": len(detector.scorer.density.points),
        "max_points": detector.scorer.max_points,
        "alarm_rate": detector.alarm_rate,
        "threshold": threshold if math.isfinite(threshold) else None,
        "flagged": int(result["anomaly"].sum()),
        "highest_rows": [table.rows[index] for index in _top(result, 5)],
        "labelled_anomalies": None if table.labels is None else int(table.labels.sum()),
    } | {name: float(value) for name, value in quality.items()}


def describe(summary: dict[str, Any]) -> str:
    """Put the figures of ``summarize`` into a few lines."""
    rows, flagged, rate, cap = (summary[name] for name in ("rows", "flagged", "alarm_rate", "max_points"))
    lines = [f"Scored {rows:,} rows of size {' x '.join(map(str, summary['row_shape']))}."]
    lines += [f"  {_plain(note, 500)}" for note in summary["notes"]]
    lines += ["Fitted on {fitted_rows:,} rows (encoder: {encoder}).".format_map(summary)]
    if cap is not None and summary["fitted_rows"] > cap:
        lines += [f"The density stores at most {cap:,} of them, a random sample; --max-points lifts this cap."]
    if summary["threshold"] is None:
        lines += [
            f"Nothing is flagged: {summary['calibration_rows']:,} rows are too few to set a threshold for an "
            f"alarm rate of {100 * rate:g}%. Go by the scores, or raise --alarm-rate."
        ]
    else:
        lines += [
            f"Flagged {flagged:,} ({flagged / rows:.1%}), with scores above {summary['threshold']:.4g} "
            f"(alarm rate {100 * rate:g}%)."
        ]
    lines += [f"Highest scores: rows {', '.join(map(str, summary['highest_rows']))}."]
    if "auroc" in summary:
        template = "AUROC {auroc:.4f}, average precision {average_precision:.4f} ({labelled_anomalies:,} labelled"
        lines += [template.format_map(summary) + " anomalies)."]
    elif summary["labelled_anomalies"] is not None:
        lines += ["There is no AUROC, because all labels are the same."]
    return "\n".join(lines)


@torch.no_grad()
def draw(
    path: Path, detector: LatentAnomalyDetector, table: Table, result: Columns, why: dict[int, str], summary: dict
) -> None:
    """Save the scores, a map of the latents, the ROC curve where there are labels, and the top anomalies."""
    style = {
        "text.parse_math": False,
        "text.usetex": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(13, 7.5), layout="constrained")
        title = "{flagged:,} of {rows:,} rows flagged".format_map(summary)
        figure.suptitle(f"{_plain(summary['source'], 70)}: {title}", size=15)
        grid = figure.add_gridspec(2, height_ratios=[4, 3])
        upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        axes = upper.subplots(1, 3 if "auroc" in summary else 2)
        _draw_scores(axes[0], result, summary["threshold"])
        _draw_map(axes[1], detector, table, result)
        if table.labels is not None and "auroc" in summary:
            axes[2].plot(*binary_roc(ranks(result["score"]), table.labels.long())[:2], color=_NORMAL)
            axes[2].plot([0, 1], [0, 1], ":", color="grey")
            axes[2].set(xlabel="share of normal rows flagged", ylabel="share of anomalies found")
            axes[2].set_title(f"ROC curve (AUROC {summary['auroc']:.3f})")
        if table.values.ndim == 4:
            _draw_images(lower, detector, table, result)
        else:
            _draw_rows(lower.subplots(), table, result, why)
        figure.savefig(path, dpi=110)


def _draw_scores(axes: Axes, result: Columns, threshold: float | None) -> None:
    scores, flagged = result["score"].double(), result["anomaly"]
    low, middle, high = scores.sort().values[[0, len(scores) // 2, int(0.98 * (len(scores) - 1))]].tolist()
    limit = high if threshold is None else max(high, threshold)
    limit += 3 * (limit - low) if limit > middle else math.inf  # one wild score must not squeeze the rest
    shown = scores.clamp_max(limit)
    groups = [shown[~flagged].numpy(), shown[flagged].numpy()]
    axes.hist(groups, 50, stacked=True, color=[_NORMAL, _FLAGGED], label=["normal", "flagged"], log=len(scores) > 200)
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.yaxis.set_minor_formatter("")
    if threshold is not None:
        axes.axvline(threshold, color="black", linestyle="--", label="threshold")
    label = "score (the last bar holds all higher ones)" if scores.max() > limit else "score"
    axes.set(title="Scores", xlabel=label, ylabel="rows", ylim=(0.7 if len(scores) > 200 else 0, None))
    axes.legend(frameon=False)


def _draw_map(axes: Axes, detector: LatentAnomalyDetector, table: Table, result: Columns) -> None:
    sample = torch.randperm(len(table.values), generator=torch.Generator().manual_seed(0))[:_MAPPED]
    shown = torch.cat([sample, _top(result, _TOP)]).unique()
    z = torch.cat([detector.encode(x).cpu() for x in table.values[shown].split(256)]).double()
    std = z.std(0, correction=0)
    z = (z - z.mean(0)) / torch.where(std > 0, std, 1)
    if z.shape[1] == 1:
        points = torch.stack([z[:, 0], result["score"][shown].double()], 1)
        axes.set(title="Score by value", xlabel="standardised value", ylabel="score")
    else:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            points = z @ torch.pca_lowrank(z, q=min(6, *z.shape))[2][:, [0, min(1, len(z) - 1)]]
        title = "Map of the rows" if isinstance(detector.encoder, torch.nn.Identity) else "Map of the latents"
        axes.set(title=title, xlabel="principal component 1", ylabel="principal component 2")
    flagged, size = result["anomaly"][shown], 3 if len(shown) > 200 else 6
    axes.plot(*points[~flagged].T.numpy(), "o", color=_NORMAL, alpha=0.5, markeredgewidth=0, markersize=size)
    axes.plot(*points[flagged].T.numpy(), "o", color=_FLAGGED, markersize=size)


def _draw_rows(axes: Axes, table: Table, result: Columns, why: dict[int, str]) -> None:
    top = _top(result, _TOP).tolist()
    columns = [(0.0, "row", [str(table.rows[index]) for index in top])]
    columns += [(0.07, "score", [f"{result['score'][index]:.4g}" for index in top])]
    for name, ids in list(table.ids.items())[:1]:
        columns += [(0.15, _plain(name, 20), [_plain(ids[index], 20 if why else 110) for index in top])]
    if why:
        heading = "columns that make it odd, with their shares"
        columns += [(0.33 if table.ids else 0.15, heading, [_plain(why[index], 90) for index in top])]
    for x, heading, cells in columns:
        axes.text(x, 0, heading, weight="bold", clip_on=True)
        for line, (index, cell) in enumerate(zip(top, cells, strict=True), start=1):
            axes.text(x, line, cell, color=_FLAGGED if result["anomaly"][index] else "black", clip_on=True)
    axes.set_title("Highest scores", loc="left", x=0.03)
    axes.set(xlim=(-0.03, 1), ylim=(_TOP + 0.5, -1))
    axes.set_axis_off()


def _draw_images(figure: SubFigure, detector: LatentAnomalyDetector, table: Table, result: Columns) -> None:
    top = _top(result, _TOP)
    x, grid = table.values[top], figure.subplots(2, _TOP, subplot_kw={"xticks": [], "yticks": []})
    errors = None
    if isinstance(encoder := detector.encoder, Autoencoder):
        errors = encoder.eval().residuals(x.to(detector.device), encoder(x.to(detector.device))).abs().mean(1).cpu()
    figure.suptitle("Highest scores" + ("" if errors is None else ", and below them where the autoencoder errs"))
    for axes in grid.flat:
        axes.set_axis_off()
    images = (x - x.min()).float() / (x.max() - x.min()).clamp_min(1e-30)
    for place, index in enumerate(top.tolist()):
        name = next((ids[index] for ids in table.ids.values()), f"row {table.rows[index]}")
        image = images[place].permute(1, 2, 0) if x.shape[1] == 3 else images[place].mean(0)
        grid[0, place].imshow(image, cmap="gray", vmin=0, vmax=1)
        colour = _FLAGGED if result["anomaly"][index] else "black"
        grid[0, place].set_title(f"{_plain(name[-16:], 16)}\n{result['score'][index]:.3g}", size=9, color=colour)
        if errors is not None:
            grid[1, place].imshow(errors[place], cmap="Reds", vmin=0, vmax=float(errors.max()))
