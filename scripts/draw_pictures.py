"""Draw the guides' pictures in docs/pictures/, each from what the example on its page really gives.

    python scripts/draw_pictures.py [NAME ...]

`out_of_distribution`, `images` and `text` need the pretrained extra, and `images` takes minutes. Others draw the rest:
screenshot_report.py the report, and bench_speed.py and reproduce_paper.py the benchmarks' plots.
"""

import argparse
import contextlib
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from drawn_parts import DEFECTS, draw_folders
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from torch_mcde.cli import main as torch_mcde

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs/pictures"
NORMAL, ANOMALOUS, INK = "#3b75af", "#d9480f", "#333333"
STYLE = {
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 100,
}


def run_example(page: str, blocks: int = 1) -> SimpleNamespace:
    """Run the first Python blocks of a guide, and return their variables. A block that names a file is saved as it."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    variables = {"__name__": "__main__"}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)[:blocks]:
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
        else:
            exec(code, variables)
    return SimpleNamespace(**variables)


def detect(*arguments: object) -> None:
    if torch_mcde(["detect", *map(str, arguments)]) != 0:
        raise SystemExit("torch-mcde detect failed.")


def save(figure: Figure, name: str) -> None:
    figure.savefig(name)
    save_small(name, name)


def save_small(source: str, name: str) -> None:
    """Copy a picture to the manual, in 256 colours."""
    picture = Image.open(source).convert("RGB")
    picture.quantize(method=Image.Quantize.FASTOCTREE).save(PICTURES / name, optimize=True)


def grid(left: float, right: float, bottom: float, top: float) -> torch.Tensor:
    """Return `(h, w, 2)` points that cover a rectangle."""
    axes = torch.linspace(left, right, 240), torch.linspace(bottom, top, 160)
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), dim=-1)


def two_histograms(axis: Axes, values: torch.Tensor, is_anomaly: torch.Tensor, labels: tuple[str, str]) -> None:
    bins = np.histogram_bin_edges(values.numpy(), 50)
    axis.hist(values[~is_anomaly].numpy(), bins, color=NORMAL, alpha=0.8, label=labels[0])
    axis.hist(values[is_anomaly].numpy(), bins, color=ANOMALOUS, alpha=0.7, label=labels[1])


def density() -> None:
    example = run_example("density.md")
    points = grid(-1.6, 2.6, -1.1, 1.6)
    figure, axes = plt.subplots(1, 3, figsize=(9.5, 2.6), sharex=True, sharey=True)
    axes[0].scatter(*example.x.T, s=3, color=NORMAL)
    axes[1].contourf(*points.unbind(-1), example.density(points).exp().detach(), levels=12, cmap="Blues")
    axes[2].scatter(*example.draws.T, s=3, color=INK)
    for axis, title in zip(axes, ["data", "fitted density", "samples from it"], strict=True):
        axis.set(title=title, aspect="equal")
        axis.set_axis_off()
    save(figure, "density.png")


def layer() -> None:
    example = run_example("layer.md")
    log_density = example.log_density.detach()
    lowest = log_density.quantile(0.05)
    figure, axis = plt.subplots(figsize=(8, 2.8))
    is_unseen = ~example.known[~example.train]
    two_histograms(axis, log_density.clamp_min(lowest), is_unseen, ("new images of 0 to 6", "images of 7, 8 and 9"))
    axis.set(xlabel="log density of the features (the first bar holds all lower values)", ylabel="images")
    axis.legend(loc="upper center")
    save(figure, "layer.png")


def adaptive() -> None:
    example = run_example("adaptive.md")
    homes, fitted = example.homes, example.density.requires_grad_(False)
    areas = np.linspace(homes["area"].min(), homes["area"].max(), 60)
    low, median, high = fitted.conditional("price", given={"area": areas}).quantile([0.05, 0.5, 0.95])
    figure, axis = plt.subplots(figsize=(8, 3.2))
    axis.fill_between(areas, low, high, color=NORMAL, alpha=0.25, linewidth=0, label="90% prediction interval")
    axis.plot(areas, median, color=NORMAL, label="median")
    axis.scatter(homes["area"], homes["price"], s=5, color=INK, label="homes")
    axis.set(xlabel="area", ylabel="price")
    axis.legend(loc="upper left")
    save(figure, "adaptive.png")
    save(fitted.plot().figure, "corner.png")


def clusters() -> None:
    example = run_example("clusters.md")
    figure, axis = plt.subplots(figsize=(6.5, 2.8))
    for label in range(example.clusters.n_clusters):
        axis.scatter(*example.x[example.clusters.labels.numpy() == label].T, s=8, label=f"cluster {label}")
    axis.set_aspect("equal")
    axis.set_axis_off()
    figure.legend(loc="outside right center", markerscale=2)
    save(figure, "clusters.png")


def anomalies() -> None:
    example = run_example("anomalies.md")
    points = grid(-1.5, 2.5, -1.0, 1.5)
    scores = example.scorer(points.flatten(0, 1)).reshape(points.shape[:2])
    flags = example.result["anomaly"]
    figure, axis = plt.subplots(figsize=(8, 3.4))
    axis.scatter(*example.normal.T, s=4, color=NORMAL, alpha=0.5, label="normal rows")
    axis.contourf(*points.unbind(-1), scores, [example.scorer.threshold, np.inf], colors=ANOMALOUS, alpha=0.12)
    axis.fill([], [], color=ANOMALOUS, alpha=0.12, label="above the threshold")
    axis.scatter(*example.new[~flags].T, s=70, color=INK, label="new, not flagged")
    axis.scatter(*example.new[flags].T, s=90, color=ANOMALOUS, marker="X", label="new, flagged")
    axis.set_aspect("equal")
    figure.legend(loc="outside right center")
    save(figure, "anomalies.png")


def out_of_distribution() -> None:
    example = run_example("out_of_distribution.md")
    scores, is_unseen = example.result["score"], example.is_unseen
    bins = np.linspace(float(scores.min()), float(scores.quantile(0.995)), 50)
    figure, axis = plt.subplots(figsize=(8, 2.8))
    axis.hist(scores[~is_unseen], bins, color=NORMAL, alpha=0.7, label="new images of 0 to 6")
    axis.hist(scores[is_unseen], bins, color=ANOMALOUS, alpha=0.6, label="7, 8 and 9, never seen")
    axis.axvline(float(example.guard.threshold), color=INK, linestyle="--", label="threshold for 5%")
    axis.set(xlabel="score", ylabel="images")
    figure.legend(loc="outside right center")
    save(figure, "out_of_distribution.png")


def lightning() -> None:
    example = run_example("lightning.md", blocks=2)
    waves = example.data.test_dataloader().dataset
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 2.9))
    left.plot(waves[-1]["x"], color=NORMAL)
    left.plot(waves[0]["x"], color=ANOMALOUS)
    left.axvspan(29.5, 35.5, color=ANOMALOUS, alpha=0.1, linewidth=0)
    left.set(title="a normal wave, and one with a glitch", xlabel="sample")
    two_histograms(right, example.result["score"], example.result["label"] == 1, ("normal", "faulty"))
    right.axvline(example.detector.threshold, color=INK, linestyle="--", label="threshold at 1%")
    right.set(title="the test waves", xlabel="score", ylabel="waves")
    right.legend()
    save(figure, "lightning.png")


def series() -> None:
    example = run_example("series.md")
    week, flags = example.april, example.result["anomaly"].numpy()
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 3.6), sharex=True)
    top.plot(week["time"], week["heat"], color=NORMAL)
    top.scatter(week["time"][flags], week["heat"][flags], s=18, color=ANOMALOUS, zorder=3, label="flagged")
    top.set(ylabel="heat")
    bottom.plot(week["time"], example.result["score"], color=NORMAL)
    bottom.axhline(example.scorer.threshold, color=INK, linestyle="--", label="threshold at 1%")
    bottom.set(ylabel="score")
    figure.legend(loc="outside upper right", ncols=2)
    save(figure, "series.png")


def images() -> None:
    draw_folders(Path("plates"), (1260, 500), train=120, good=30, each_defect=4)
    detect("plates/train", "--novelty", "--backbone", "--out", "line")
    detect("plates/today", "--run", "line", "--label", "folder", "--masks", "plates/masks", "--out", "today")
    figure, axes = plt.subplots(2, len(DEFECTS), figsize=(11, 3.3))
    for (top, bottom), defect in zip(axes.T, DEFECTS, strict=True):
        top.imshow(Image.open(f"plates/today/{defect}/0000.jpg").convert("RGB"))
        top.set_title(defect)
        bottom.imshow(Image.open(next(Path("today/overlays", defect).glob("0000.*"))))
    for axis in axes.flat:
        axis.set_axis_off()
    figure.savefig(PICTURES / "images.jpg", pil_kwargs={"quality": 85})


def text() -> None:
    detect(ROOT / "configs/data/messages.txt", "--backbone", "--alarm-rate", 0.1, "--out", "run")
    highest = pd.read_csv("run/scores.csv").nlargest(10, "score")[::-1]
    figure, axis = plt.subplots(figsize=(9, 3.2))
    axis.barh(highest["text"], highest["score"], color=np.where(highest["anomaly"], ANOMALOUS, NORMAL))
    axis.set(xlabel="score (orange lines are flagged)")
    save(figure, "text.png")


def command() -> None:
    detect(ROOT / "configs/data/pumps.csv", "--label", "fault", "--alarm-rate", 0.03, "--out", "run")
    save_small("run/report.png", "command.png")


def files() -> None:
    table = run_example("files.md").table
    ids = {"row": table.rows, **table.ids}
    features = dict(zip(table.names, table.values.T.tolist(), strict=True))
    read = pd.DataFrame(ids | features | {"label": table.labels.tolist()})
    figure, axes = plt.subplots(1, 2, figsize=(9, 2), width_ratios=[1, 2])
    contents = {
        "orders.csv": Path("orders.csv").read_text(),
        "what read_table gives": read.to_string(index=False, col_space=9),
    }
    for axis, (title, content) in zip(axes, contents.items(), strict=True):
        axis.set_title(title, loc="left", color=NORMAL, weight="bold")
        axis.text(0, 0.97, content.strip("\n"), family="monospace", va="top", linespacing=1.5)
        axis.set_axis_off()
    save(figure, "files.png")


def main() -> None:
    of_densities = (density, layer, adaptive, clusters)
    every = (*of_densities, anomalies, out_of_distribution, lightning, series, images, text, command, files)
    drawings = {drawing.__name__: drawing for drawing in every}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(drawings)}; all by default")
    names = parser.parse_args().names or list(drawings)
    if unknown := set(names) - set(drawings):
        parser.error(f"there is no picture called {unknown.pop()}")

    plt.switch_backend("Agg")
    plt.rcParams.update(STYLE)
    for name in names:
        torch.manual_seed(0)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            sys.path.insert(0, folder)  # for a module that the guide has the reader write
            drawings[name]()


if __name__ == "__main__":
    main()
