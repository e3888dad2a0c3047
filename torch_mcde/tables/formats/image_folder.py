"""A folder of images."""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from PIL import Image

from torch_mcde.inputs import is_out_of_memory
from torch_mcde.tables.formats.pixels import (
    GREY_16,
    USUAL_RANGES,
    Levels,
    deep_mode,
    find_levels,
    full_range,
    narrowed_range,
    read_pixels,
    upright_size,
)
from torch_mcde.tables.limits import LIMITS, check_limit
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import PixelRanges

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
_HIDDEN_PREFIXES = (".", "__MACOSX")
_LARGEST_SIDE = 64
_NOTED_SHRINKING = 1.5  # times, along a side
_GREY_CHANNELS = 1
_COLOUR_CHANNELS = 3

# How the names of Pillow's modes start: one bit, 8 bits, integers and floats.
_GREY_MODES = ("1", "L", "I", "F")

# The pictures that the command writes into a run's folder, and the file by which that folder is known.
_RUN_PICTURES = ("report.png", "overlays")
_RUN_SUMMARY = "run.json"


def read_image_folder(folder: Path, request: Request, notes: list[str]) -> RawTable:
    """Read the images at any depth of a folder. The columns are each one's `file`, and the `folder` that it is in."""
    files = image_files(folder, notes)
    schema = request.schema if request.schema and "image" in request.schema else None
    fitted_ranges = None
    if schema is not None:
        fitted_ranges = USUAL_RANGES if schema["version"] == 1 else schema.get("ranges", {})
    sizes, channels, ranges = survey(folder, files, fitted_ranges, notes)
    shape = [channels, *_common_size(sizes, len(files))] if schema is None else schema["image"]
    check_limit("values", len(files) * math.prod(shape))

    channels, height, width = shape
    images = np.empty((len(files), channels, height, width), np.float32)
    for row, file in enumerate(files):
        with open_image(folder, file) as image:
            images[row] = read_pixels(image, shape, ranges)
    kind = "grey" if channels == _GREY_CHANNELS else "colour"
    notes.append(f"Images were read in {kind}, at {width} x {height} pixels.")
    _note_shrinking(sizes, height, width, notes)
    return RawTable(columns=file_columns(files), rows=np.arange(len(files)), images=images, pixel_ranges=ranges)


def _note_shrinking(sizes: set[tuple[int, int]], height: int, width: int, notes: list[str]) -> None:
    """Say what was lost of the largest image, if that is much."""
    full_height, full_width = max(sizes, key=math.prod)
    factor = max(full_height / height, full_width / width)
    if factor >= _NOTED_SHRINKING:
        notes.append(
            f"They were shrunk from up to {full_width:,} x {full_height:,}, so a defect under about {round(factor)} "
            "pixels across fades away. To find small defects in photographs, use --backbone."
        )


def file_columns(files: list[Path]) -> dict[str, pa.ChunkedArray]:
    """Return the columns that describe images: each one's `file`, and the `folder` that it is in."""
    return {
        "file": _name_column([file.as_posix() for file in files]),
        "folder": _name_column([file.parent.name for file in files]),
    }


def image_files(folder: Path, notes: list[str]) -> list[Path]:
    """Return the paths of the images that are not hidden, relative to the folder and in order."""
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    visible = sorted(file for file in files if not _is_hidden(file))
    images = [file for file in visible if file.suffix.lower() in IMAGE_SUFFIXES]
    others = [file for file in visible if file.suffix.lower() not in IMAGE_SUFFIXES]
    if others:
        notes.append(f"Not scored, as not images: {listing(others)}.")
    reports = [file for file in images if _is_report_of_a_run(folder, file)]
    if reports:
        notes.append(f"Not scored, as the report of a run: {listing(reports)}.")
        images = [file for file in images if file not in reports]
    if not images:
        raise ValueError("it holds no images. To read a table, name the file itself.")
    return images


def _is_report_of_a_run(folder: Path, file: Path) -> bool:
    pictures = [path for path in (file, *file.parents) if path.name in _RUN_PICTURES]
    return any(_is_run(folder / path.parent) for path in pictures)


def _is_run(folder: Path) -> bool:
    try:
        return "format_version" in json.loads((folder / _RUN_SUMMARY).read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def _is_hidden(file: Path) -> bool:
    return any(part.startswith(_HIDDEN_PREFIXES) for part in file.parts)


@contextlib.contextmanager
def open_image(folder: Path, file: Path) -> Iterator[Image.Image]:
    """Open an image, and name it if it turns out to be damaged."""
    try:
        # Pillow garbles an uncompressed, rotated TIFF that it opens by its path.
        with (folder / file).open("rb") as stream, Image.open(stream) as image:
            yield image
    except Image.DecompressionBombError as error:  # which its header shows
        raise ValueError(f"the image {file} has more pixels than the limit ({error}). Cut it into tiles.") from error
    except (OSError, SyntaxError) as error:
        if is_out_of_memory(error):
            raise MemoryError(f"There is not enough memory to read the image {file}.") from error
        raise ValueError(f"the image {file} cannot be read ({error}). Mend or remove it.") from error


def survey(
    folder: Path, files: list[Path], fitted_ranges: PixelRanges | None, notes: list[str]
) -> tuple[set[tuple[int, int]], int, PixelRanges]:
    """Return the images' heights and widths, the channels that they need, and black and white above 8 bits."""
    sizes = set()
    channels = _GREY_CHANNELS
    levels: dict[str, dict[Path, Levels]] = {}
    with_frames = []
    for file in files:
        with open_image(folder, file) as image:
            if mode := deep_mode(image):
                found = find_levels(image)
                levels.setdefault(mode, {}).update({file: found} if found else {})
            if getattr(image, "is_animated", False):
                with_frames.append(file)
            sizes.add(upright_size(image))
            if not image.mode.startswith(_GREY_MODES):
                channels = _COLOUR_CHANNELS
    if with_frames:
        notes.append(f"Only the first page or frame was read of: {listing(with_frames)}.")

    ranges = {}
    for mode, by_file in levels.items():
        chosen = _choose_range(mode, list(by_file.values()), fitted_ranges, len(files))
        if chosen is not None:
            ranges[mode] = chosen
            _note_range(mode, chosen, by_file, notes)
    return sizes, channels, ranges


def _choose_range(mode: str, levels: list[Levels], fitted: PixelRanges | None, count: int) -> list[float] | None:
    """A folder's images share a range, so as to stay comparable. A few among others of 8 bits keep the full one."""
    if fitted is not None:
        chosen = fitted.get(mode) or (fitted.get(GREY_16) if mode == "I" else None)  # as Pillow calls a 16-bit PGM
    else:
        chosen = narrowed_range(mode, levels) if len(levels) > count / 2 else None
    return chosen or (full_range(mode, levels) if mode in USUAL_RANGES else None)


def _note_range(mode: str, chosen: list[float], levels: dict[Path, Levels], notes: list[str]) -> None:
    black, white = chosen
    notes.append(
        f"In {32 if mode in USUAL_RANGES else 16}-bit images, {black:.10g} is black and {white:.10g} is white."
    )
    beyond = [file for file, image in levels.items() if image.dark < black or image.bright > white]
    if beyond:
        notes.append(f"Darker or brighter than that, in parts: {listing(beyond)}.")


def _common_size(sizes: set[tuple[int, int]], count: int) -> tuple[int, int]:
    """Return height and width. Images keep a small size if all share it."""
    side = _LARGEST_SIDE
    if count * _COLOUR_CHANNELS * side**2 > LIMITS["values"]:
        side //= 2
    if len(sizes) == 1:
        height, width = next(iter(sizes))
        if max(height, width) <= side:
            return height, width
    return side, side


def _name_column(names: list[str]) -> pa.ChunkedArray:
    """Return file names as a column. Bytes that are not UTF-8, which Arrow refuses, are written as escapes."""
    return pa.chunked_array([[name.encode(errors="backslashreplace").decode() for name in names]])
