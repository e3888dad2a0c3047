"""One image's pixels, upright and from 0 to 1."""

import functools
import re
import sys
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, TiffImagePlugin

from torch_mcde.tables.schema import PixelRanges

_WHITE_IN_8_BITS = 255
_WHITE_IN_16_BITS = 65535

# Images of more than 8 bits do not say what is white. These are the ranges to try first.
USUAL_RANGES: PixelRanges = {"I": [0, _WHITE_IN_16_BITS], "F": [0, 1]}
GREY_16, COLOUR_16 = "I;16", "RGB;16"  # without a range, these have that of their type
_OTHER_WHITES = (_WHITE_IN_8_BITS, _WHITE_IN_16_BITS, 2**31 - 1, 2**32 - 1)

_NARROW_SHARE = 0.25  # images that use less of their range get a narrower one
_MARGIN = 0.25  # of the values in use, on each side, for later images that are darker or brighter
_ODD_SHARE = 0.05  # of the images, such as blank frames, which may leave a narrowed range
_SPECK = 3  # pixels; anything thinner may be the sensor's dead pixels or lines

_COLOUR_16_LAYOUT = re.compile(r"RGB[AX]?;16[BLN]")  # Pillow's raw modes, which end in the byte order
_OTHER_BYTE_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}

_SIDEWAYS = (5, 6, 7, 8)  # the orientations that swap width and height
_UNSIGNED = 1  # TIFF's sample format, and its default


def upright_size(image: Image.Image) -> tuple[int, int]:
    """Return the height and width that an image has once it is upright."""
    if image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS:
        image = ImageOps.exif_transpose(image)  # some formats report the turned size already, so it is not just swapped
    return image.height, image.width


class Levels(NamedTuple):
    """The lowest and the highest finite value of an image, and the same without its specks."""

    lowest: float
    highest: float
    dark: float
    bright: float


def deep_mode(image: Image.Image) -> str | None:
    """Return the key of an image's range, or None if it has 8 bits. The image must not have been decoded yet."""
    if image.mode.startswith(GREY_16):
        return GREY_16
    if image.mode in USUAL_RANGES:
        return image.mode
    tiles = getattr(image, "tile", None)
    return COLOUR_16 if tiles and _COLOUR_16_LAYOUT.fullmatch(str(_decoder_arguments(tiles[0])[0])) else None


def find_levels(image: Image.Image) -> Levels | None:
    """Return the levels of an image that has a `deep_mode`, or None if none of its values is finite."""
    values = _deep_values(image)
    is_finite = np.isfinite(values)
    if not is_finite.any():
        return None
    lowest, highest = values[is_finite].min(), values[is_finite].max()
    dark = -_brightest_square(-np.where(is_finite, values, highest))
    bright = _brightest_square(np.where(is_finite, values, lowest))
    if dark >= bright:  # there are only specks
        dark, bright = lowest, highest
    return Levels(float(lowest), float(highest), float(dark), float(bright))


def _brightest_square(values: np.ndarray) -> float:
    """Return the highest value that a whole small square of `(C, H, W)` values reaches."""
    for axis in (1, 2):
        windows = np.lib.stride_tricks.sliding_window_view(values, min(_SPECK, values.shape[axis]), axis=axis)
        values = functools.reduce(np.minimum, np.moveaxis(windows, -1, 0))
    return float(values.max())


def full_range(mode: str, levels: list[Levels]) -> list[float]:
    """Return black and white for a folder's images of one mode: the usual ones, widened to hold all their values."""
    black, white = USUAL_RANGES.get(mode, [0, _WHITE_IN_16_BITS])
    black = min([black, *(image.lowest for image in levels)])
    highest = max([white, *(image.highest for image in levels)])
    if highest > white:
        white = next((other for other in _OTHER_WHITES if other / 2 < highest <= other), highest)
    return [black, white]


def narrowed_range(mode: str, levels: list[Levels]) -> list[float] | None:
    """Return black and white for images that use little of their full range, as a 12-bit or thermal camera's do."""
    if not levels:
        return None
    dark = float(np.quantile([image.dark for image in levels], _ODD_SHARE, method="lower"))
    bright = float(np.quantile([image.bright for image in levels], 1 - _ODD_SHARE, method="higher"))
    black, white = full_range(mode, levels)
    if not 0 < bright - dark < _NARROW_SHARE * (white - black):
        return None
    margin = _MARGIN * (bright - dark)
    return [dark - margin, bright + margin]


def read_pixels(image: Image.Image, shape: list[int], ranges: PixelRanges) -> np.ndarray:
    """Return the image upright, on white, in this shape of channels, height and width, and from 0 to 1."""
    channels, height, width = shape
    if mode := _mode_to_scale(image, ranges):
        planes = [Image.fromarray(plane) for plane in _deep_values(image)]
        values = np.stack([np.asarray(plane.resize((width, height), Image.Resampling.BILINEAR)) for plane in planes])
        return _scaled(values if len(values) <= channels else values.mean(0, keepdims=True), mode, ranges)

    image = _upright_on_white(image).convert("L" if channels == 1 else "RGB")
    image = image.resize((width, height), Image.Resampling.BILINEAR)
    channels_last = np.atleast_3d(np.asarray(image))
    return channels_last.transpose(2, 0, 1) / _WHITE_IN_8_BITS


def read_full_size(image: Image.Image, ranges: PixelRanges) -> np.ndarray:
    """Return the image upright and on white, as `(C, H, W)`: in uint8, or from 0 to 1 if it has more bits."""
    if mode := _mode_to_scale(image, ranges):
        return _scaled(_deep_values(image), mode, ranges).astype(np.float32)
    colours = np.array(_upright_on_white(image).convert("RGB"))
    return colours.transpose(2, 0, 1)


def _mode_to_scale(image: Image.Image, ranges: PixelRanges) -> str | None:
    """For colours that fill their 16 bits, the upper 8 are enough."""
    mode = deep_mode(image)
    return None if mode == COLOUR_16 and mode not in ranges else mode


def _scaled(values: np.ndarray, mode: str, ranges: PixelRanges) -> np.ndarray:
    black, white = ranges.get(mode, [0, _WHITE_IN_16_BITS])
    scaled = (values - black) / (white - black)
    is_of_16_bits = mode in ranges and mode not in USUAL_RANGES
    return scaled.clip(0, 1) if is_of_16_bits else scaled


def read_mask(image: Image.Image) -> np.ndarray:
    """Return `(H, W)` booleans: where a mask is brighter than mid-grey or, if it is dark all over, not black."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)
    else:
        on_black = Image.alpha_composite(Image.new("RGBA", image.size, "black"), image.convert("RGBA"))
        values = np.asarray(on_black.convert("RGB")).max(2)
    is_bright = values > _WHITE_IN_8_BITS // 2
    return is_bright if is_bright.any() else values > 0


def _upright_on_white(image: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if not image.has_transparency_data:
        return image
    background = Image.new("RGBA", image.size, "white")
    return Image.alpha_composite(background, image.convert("RGBA"))


def _deep_values(image: Image.Image) -> np.ndarray:
    """Return an image of 16 or 32 bits, upright and as `(C, H, W)` float32."""
    if deep_mode(image) == COLOUR_16:
        return _colours_of_16_bits(image)
    values = np.asarray(ImageOps.exif_transpose(image))
    is_tiff = isinstance(image, TiffImagePlugin.TiffImageFile)
    if is_tiff and image.mode == "I" and image.getexif().get(TiffImagePlugin.SAMPLEFORMAT, _UNSIGNED) == _UNSIGNED:
        values = values.view(np.uint32)  # Pillow reads these as signed
    return values[None].astype(np.float32)


def _colours_of_16_bits(image: Any) -> np.ndarray:
    """Pillow keeps the upper byte of each value. Told the other byte order, it gives the lower one."""
    twin: Any = Image.open(image.fp)
    twin.tile = [_in_other_byte_order(tile) for tile in twin.tile]
    lower, upper = (np.asarray(ImageOps.exif_transpose(part), np.float32)[:, :, :3] for part in (twin, image))
    return (256 * upper + lower).transpose(2, 0, 1)


def _in_other_byte_order(tile: Any) -> Any:
    layout, *others = _decoder_arguments(tile)
    fields = (*tile[:3], (layout[:-1] + _OTHER_BYTE_ORDER[layout[-1]], *others))
    return fields if type(tile) is tuple else type(tile)(*fields)  # a named tuple since Pillow 11


def _decoder_arguments(tile: Any) -> tuple[Any, ...]:
    """The first is the raw mode, for most decoders."""
    return tile[3] if isinstance(tile[3], tuple) and tile[3] else (tile[3],)
