"""One image's pixels, upright and from 0 to 1."""

import numpy as np
from PIL import ExifTags, Image, ImageOps, TiffImagePlugin

from torch_mcde.tables.schema import PixelRanges

_WHITE_IN_8_BITS = 255
_WHITE_IN_16_BITS = 65535

# Pillow's modes for 32-bit integers and floats do not say what is white. These are the ranges to try first.
USUAL_RANGES: PixelRanges = {"I": [0, _WHITE_IN_16_BITS], "F": [0, 1]}
_OTHER_WHITES = (_WHITE_IN_8_BITS, _WHITE_IN_16_BITS, 2**31 - 1, 2**32 - 1)

_SIDEWAYS = (5, 6, 7, 8)  # the orientations that swap width and height
_UNSIGNED = 1  # TIFF's sample format, and its default


def upright_size(image: Image.Image) -> tuple[int, int]:
    """Return the height and width that an image has once it is upright."""
    if image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS:
        image = ImageOps.exif_transpose(image)  # some formats report the turned size already, so it is not just swapped
    return image.height, image.width


def finite_extremes(image: Image.Image) -> list[float]:
    """Return the lowest and the highest value of a 32-bit image, or nothing if none is finite."""
    values = _grey_values(image)
    finite = values[np.isfinite(values)]
    if len(finite) == 0:
        return []
    return [float(finite.min()), float(finite.max())]


def choose_range(mode: str, extremes: list[float]) -> list[float]:
    """Return black and white for a folder's images of one 32-bit mode. They share them, so as to stay comparable."""
    black, white = USUAL_RANGES[mode]
    black = min([black, *extremes])
    highest = max([white, *extremes])
    if highest > white:
        white = next((other for other in _OTHER_WHITES if other / 2 < highest <= other), highest)
    return [black, white]


def read_pixels(image: Image.Image, shape: list[int], ranges: PixelRanges) -> np.ndarray:
    """Return the image upright, on white, in this shape of channels, height and width, and from 0 to 1."""
    channels, height, width = shape
    if image.mode.startswith(("I", "F")):  # grey of 16 or 32 bits, which a conversion to 8 bits would clip
        black, white = ranges.get(image.mode, [0, _WHITE_IN_16_BITS])
        grey = Image.fromarray(_grey_values(image)).resize((width, height), Image.Resampling.BILINEAR)
        return (np.asarray(grey) - black) / (white - black)

    image = _upright_on_white(image).convert("L" if channels == 1 else "RGB")
    image = image.resize((width, height), Image.Resampling.BILINEAR)
    channels_last = np.atleast_3d(np.asarray(image))
    return channels_last.transpose(2, 0, 1) / _WHITE_IN_8_BITS


def read_full_size(image: Image.Image, ranges: PixelRanges) -> np.ndarray:
    """Return the image upright and on white, as `(C, H, W)`: in uint8, or from 0 to 1 if it has more bits."""
    if image.mode.startswith(("I", "F")):
        return read_pixels(image, [1, *upright_size(image)], ranges)[None].astype(np.float32)
    colours = np.array(_upright_on_white(image).convert("RGB"))
    return colours.transpose(2, 0, 1)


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


def _grey_values(image: Image.Image) -> np.ndarray:
    """Return an image of 16 or 32 bits, upright and as float32."""
    values = np.asarray(ImageOps.exif_transpose(image))
    is_tiff = isinstance(image, TiffImagePlugin.TiffImageFile)
    if is_tiff and image.mode == "I" and image.getexif().get(TiffImagePlugin.SAMPLEFORMAT, _UNSIGNED) == _UNSIGNED:
        values = values.view(np.uint32)  # Pillow reads these as signed
    return values.astype(np.float32)
