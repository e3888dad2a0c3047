"""The maps of a run with a backbone: all of them as arrays, and overlays of the flagged images."""

from collections import Counter
from pathlib import Path

import numpy as np

from torch_mcde.cli.run_folder import MAPS, OVERLAYS
from torch_mcde.cli.subject import Subject
from torch_mcde.lightning.scoring import Scores
from torch_mcde.progress import with_progress
from torch_mcde.report.overlays import Overlays, as_picture

_QUICK_COMPRESSION = 1  # photographs hardly shrink further, and take several times as long


def save_maps(folder: Path, subject: Subject, result: Scores, overlays: Overlays) -> None:
    """Write maps.npz, whose keys are the `file` or else the `row` of scores.csv, and the folder of overlays."""
    table = subject.table
    names = table.ids.get("file") or [str(row) for row in table.rows]
    arrays = {name: patch_scores.numpy() for name, patch_scores in zip(names, result["map"], strict=True)}
    np.savez(folder / MAPS, **arrays)  # type: ignore[arg-type]

    paths = _overlay_paths([Path(name) for name in names])
    flagged = result["anomaly"].nonzero().flatten().tolist()
    for place in with_progress(flagged, "drawing", "image"):
        path = folder / OVERLAYS / paths[place]
        path.parent.mkdir(parents=True, exist_ok=True)
        overlay = overlays.draw(as_picture(subject.images[place]), arrays[names[place]])
        overlay.save(path, compress_level=_QUICK_COMPRESSION)


def _overlay_paths(files: list[Path]) -> list[Path]:
    """Each is its image's path as a PNG. Where a.jpg and a.png would clash, both keep their own suffix before it."""
    counts = Counter(file.with_suffix(".png") for file in files)
    return [
        file.with_suffix(".png") if counts[file.with_suffix(".png")] == 1 else Path(f"{file}.png") for file in files
    ]
