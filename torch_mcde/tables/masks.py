"""The masks that mark where the images of a folder have defects."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_mcde.tables.formats.image_folder import image_files, open_image
from torch_mcde.tables.formats.pixels import read_mask, upright_size
from torch_mcde.tables.photographs import Photographs
from torch_mcde.tables.phrases import listing

_MASK_ENDING = re.compile(r"[_-](mask|gt|label)$", re.IGNORECASE)


@dataclass(frozen=True)
class Masks:
    """The masks of some `Photographs`.

    Attributes:
        folder: Where they are.
        files: The path in it of each mask, by the place of its image.
        sizes: The height and width of each image that counts, by its place.
        notes: What became of the images without a mask, and of the masks without an image.
    """

    folder: Path
    files: dict[int, Path]
    sizes: dict[int, tuple[int, int]]
    notes: list[str]

    def read(self, place: int) -> np.ndarray:
        """Return `(H, W)` booleans, True on a defect. An image without a mask has none."""
        if place not in self.files:
            return np.zeros(self.sizes[place], bool)
        with open_image(self.folder, self.files[place]) as image:
            return read_mask(image)


def find_masks(folder: Path, photographs: Photographs) -> Masks:
    """Pair the masks in a folder with their images, and refuse one that is unreadable or of another size."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder of masks at {folder}.")
    if folder.resolve().is_relative_to(photographs.folder.resolve()):
        raise ValueError(f"The masks in {folder} would be scored as images. Move them out of {photographs.folder}.")
    try:
        return _find(folder, photographs)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from error


def _find(folder: Path, photographs: Photographs) -> Masks:
    all_masks = image_files(folder, notes=[])
    files = _pair(all_masks, photographs.files)
    if not files:
        raise ValueError(
            f"no mask is named after an image. That of {photographs.files[0]} would be {photographs.files[0].stem}.png."
        )

    notes = [f"Masks were found for {len(files):,} of {len(photographs):,} images."]
    unused = sorted(set(all_masks) - set(files.values()))
    if unused:
        notes.append(f"Not used, as masks of no image: {listing(unused)}.")
    labels = photographs.table.labels
    anomalies = [] if labels is None else labels.nonzero().flatten().tolist()
    unmarked = [place for place in anomalies if place not in files]
    if unmarked:
        names = listing([photographs.files[place] for place in unmarked])
        notes.append(f"Not in the pixel AUROC, as anomalies without a mask: {names}.")

    counted = sorted(set(range(len(photographs))) - set(unmarked))
    masks = Masks(folder, files, {place: _size(photographs, place) for place in counted}, notes)
    _check_sizes(masks, photographs)
    return masks


def _size(photographs: Photographs, place: int) -> tuple[int, int]:
    with open_image(photographs.folder, photographs.files[place]) as image:
        return upright_size(image)


def _check_sizes(masks: Masks, photographs: Photographs) -> None:
    for place, file in masks.files.items():
        mask_height, mask_width = masks.read(place).shape
        height, width = masks.sizes[place]
        if (mask_height, mask_width) != (height, width):
            raise ValueError(
                f"the mask {file} has {mask_width} x {mask_height} pixels, but its image "
                f"{photographs.files[place]} has {width} x {height}."
            )


def _pair(masks: list[Path], images: list[Path]) -> dict[int, Path]:
    """Return the mask of each image that has one, by the image's place."""
    places_by_stem = defaultdict(list)
    for place, image in enumerate(images):
        places_by_stem[image.stem].append(place)

    pairs: dict[int, Path] = {}
    for mask in masks:
        namesakes = places_by_stem[mask.stem] or places_by_stem[_MASK_ENDING.sub("", mask.stem)]
        places = [place for place in namesakes if images[place].parent == mask.parent]
        places = places or [place for place in namesakes if _one_ends_in_other(images[place].parent, mask.parent)]
        if len(places) > 1:
            names = listing([images[place] for place in places])
            raise ValueError(f"the mask {mask} fits several images: {names}. Put it in a folder like its image's.")
        for place in places:
            if place in pairs:
                raise ValueError(f"the image {images[place]} has two masks, {pairs[place]} and {mask}. Remove one.")
            pairs[place] = mask
    return pairs


def _one_ends_in_other(first: Path, second: Path) -> bool:
    """Say whether two folders agree from their ends, as far as the shorter goes: test/crack and crack do."""
    return all(a == b for a, b in zip(reversed(first.parts), reversed(second.parts), strict=False))
