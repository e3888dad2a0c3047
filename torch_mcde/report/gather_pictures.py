"""Small pictures of the listed images, with their overlays."""

from dataclasses import replace

import numpy as np
from PIL import Image
from torch import Tensor

from torch_mcde.report.details import Details
from torch_mcde.report.overlays import Overlays, as_picture
from torch_mcde.tables.photographs import Photographs

_THUMBNAIL = (256, 256)
_NEIGHBOR_THUMBNAIL = (96, 96)
_USUAL_ERRORS = 0.9  # the share of the listed images' pixels that stay clear
_ALARMING_ERRORS = 0.999  # and the share that are less than red
_TINY = 1e-30  # stands in for a divisor of zero


def with_photographs(details: Details, images: Photographs | Tensor, maps: list[Tensor], overlays: Overlays) -> Details:
    """Add the listed images, each also under a backbone's map."""
    pictures = {row.place: _thumbnail(images[row.place], _THUMBNAIL) for row in details.rows}
    tinted = {place: overlays.draw(picture, maps[place].numpy()) for place, picture in pictures.items()}
    return replace(details, images=_arrays(pictures), overlays=_arrays(tinted))


def with_images(details: Details, images: Tensor, errors: np.ndarray | None) -> Details:
    """Add the listed ones of `(N, C, H, W)` images and their neighbours, and tint the listed ones' `errors`."""
    listed = [row.place for row in details.rows]
    nearby = [other.place for row in details.rows for other in row.neighbors if other.place is not None]
    places = sorted({*listed, *nearby})
    scaled = in_unit_range(images[places])
    pictures = {
        place: _thumbnail(pixels, _THUMBNAIL if place in listed else _NEIGHBOR_THUMBNAIL)
        for place, pixels in zip(places, scaled, strict=True)
    }
    if errors is None:
        return replace(details, images=_arrays(pictures))

    overlays = Overlays(*np.quantile(errors, [_USUAL_ERRORS, _ALARMING_ERRORS]).tolist())
    tinted = {place: overlays.draw(pictures[place], error) for place, error in zip(listed, errors, strict=True)}
    return replace(details, images=_arrays(pictures), overlays=_arrays(tinted))


def in_unit_range(images: Tensor) -> Tensor:
    """Scale images into [0, 1] together."""
    return (images - images.min()).float() / (images.max() - images.min()).clamp_min(_TINY)


def _thumbnail(pixels: Tensor, size: tuple[int, int]) -> Image.Image:
    picture = as_picture(pixels)
    picture.thumbnail(size)
    return picture


def _arrays(pictures: dict[int, Image.Image]) -> dict[int, np.ndarray]:
    return {place: np.asarray(picture) for place, picture in pictures.items()}
