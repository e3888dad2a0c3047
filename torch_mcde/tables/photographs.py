"""A folder of images that stay on disk, and are read one at a time at their full size."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_mcde.progress import with_progress
from torch_mcde.tables.convert.labels import choose_label, read_labels
from torch_mcde.tables.formats.image_folder import (
    IMAGE_SUFFIXES,
    file_columns,
    image_files,
    open_image,
    survey,
)
from torch_mcde.tables.formats.pixels import read_full_size
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import PixelRanges
from torch_mcde.tables.table import ReadOptions, Table

_COLOURS = 3


@dataclass(frozen=True)
class Photographs:
    """The images of a folder, all of which have been found readable.

    Attributes:
        folder: Where they are.
        files: Their paths in it, in order.
        ranges: What is black and white in those of more than 8 bits.
        table: Their names, labels and notes. Its `values` have no columns.
    """

    folder: Path
    files: list[Path]
    ranges: PixelRanges
    table: Table

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, place: int) -> Tensor:
        """Read one image as `(3, H, W)`: in uint8, or from 0 to 1 if it has more bits."""
        with open_image(self.folder, self.files[place]) as image:
            pixels = torch.from_numpy(read_full_size(image, self.ranges))
        if not pixels.is_floating_point():
            return pixels
        if not pixels.isfinite().all():
            raise ValueError(f"the image {self.files[place]} holds NaN or infinity. Mend or remove it.")
        return pixels.clamp(0, 1).expand(_COLOURS, -1, -1).clone()  # it may leave the range of the fitted images


def holds_photographs(path: Path) -> bool:
    """Say whether this is a folder, or is named like an image."""
    return path.is_dir() or path.suffix.lower() in IMAGE_SUFFIXES


def find_photographs(
    folder: Path, *, label: str | None = None, ranges: PixelRanges | None = None, options: ReadOptions | None = None
) -> Photographs:
    """List the images at any depth of a folder, and refuse the first that cannot be decoded to its end.

    Args:
        folder: As for `read_table`, or one image.
        label: The column that marks anomalies, which is usually `folder`.
        ranges: Those of the images that were fitted.
        options: Its `anomaly_value` says which labels mark anomalies.
    """
    if not folder.exists():
        raise FileNotFoundError(f"There is no folder {folder}.")
    if not holds_photographs(folder):
        raise ValueError(f"{folder} is no image, but a backbone for images takes one, or a folder of them.")
    try:
        return _find(folder, Request(label=label, schema=None, options=options or ReadOptions()), ranges)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from error


def full_ranges(path: Path) -> PixelRanges:
    """Return the ranges of a folder's images, or of one image, without narrowing any, as format version 2 had them."""
    folder, files = (path, image_files(path, [])) if path.is_dir() else (path.parent, [Path(path.name)])
    return survey(folder, files, fitted_ranges={}, notes=[])[2]


def _find(folder: Path, request: Request, fitted_ranges: PixelRanges | None) -> Photographs:
    notes: list[str] = []
    if folder.is_dir():
        files = image_files(folder, notes)
    else:
        folder, files = folder.parent, [Path(folder.name)]
    raw = RawTable(columns=file_columns(files), rows=np.arange(len(files)))
    labels = None
    label = choose_label(raw, request, notes)
    if label:
        labels = read_labels(label, raw.columns[label], raw.rows, request.options.anomaly_value, notes)

    _, _, ranges = survey(folder, files, fitted_ranges, notes)
    table = Table(
        values=torch.empty(len(files), 0),
        names=[],
        labels=labels,
        rows=raw.rows.tolist(),
        ids={"file": raw.columns["file"].to_pylist()},
        notes=notes,
        schema=None,
    )
    photographs = Photographs(folder, files, ranges, table)
    _decode_all(photographs)
    return photographs


def _decode_all(photographs: Photographs) -> None:
    """A file that is cut off still has a sound header, so only decoding tells."""
    for place in with_progress(range(len(photographs)), "checking", "image"):
        photographs[place]
