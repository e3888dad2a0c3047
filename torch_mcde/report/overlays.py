"""An image with its map drawn over it."""

from dataclasses import dataclass

import matplotlib
import numpy as np
from PIL import Image
from torch import Tensor

_LEVELS = 256
_TINY = 1e-30  # stands in for a divisor of zero
_MAX_OPACITY = 0.55  # the defect must still show
_FULL_OPACITY_AT = 0.4  # of the way from the usual score to the highest


@dataclass(frozen=True)
class Overlays:
    """Tints an image where its map is above the usual: yellow just above it, and red at the highest.

    Attributes:
        usual: The score of a typical fitted image. Since that is of its oddest patches, a sound image stays clear.
        alarming: The least score that is drawn in red. An image's own highest may be above it.
    """

    usual: float
    alarming: float

    def draw(self, image: Image.Image, patch_scores: np.ndarray) -> Image.Image:
        """Return an RGB image under its `(h, w)` map."""
        highest = max(self.alarming, float(patch_scores.max()))
        span = max(highest - self.usual, _TINY)
        heat = enlarged(patch_scores - self.usual, (image.height, image.width)).clip(0, span) / span
        tint = Image.fromarray(_palette()[(heat * (_LEVELS - 1)).astype(np.uint8)])
        return Image.alpha_composite(image.convert("RGBA"), tint).convert("RGB")


def enlarged(patch_scores: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Return an `(h, w)` map at this height and width, by bilinear interpolation between the patches' centres."""
    height, width = size
    return np.asarray(
        Image.fromarray(patch_scores.astype(np.float32)).resize((width, height), Image.Resampling.BILINEAR)
    )


def as_picture(pixels: Tensor) -> Image.Image:
    """Return `(C, H, W)` pixels, in uint8 or from 0 to 1, as an RGB image. Other than three channels make grey."""
    if pixels.is_floating_point():
        pixels = (pixels.clamp(0, 1) * (_LEVELS - 1)).round().byte()
    if len(pixels) != 3:
        return Image.fromarray(pixels.float().mean(0).byte().numpy()).convert("RGB")
    return Image.fromarray(pixels.permute(1, 2, 0).numpy())


def _palette() -> np.ndarray:
    """Return the RGBA colour of each level."""
    heat = np.linspace(0, 1, _LEVELS)
    colours = matplotlib.colormaps["autumn_r"](heat)
    colours[:, 3] = _MAX_OPACITY * np.minimum(heat / _FULL_OPACITY_AT, 1)
    return (colours * (_LEVELS - 1)).round().astype(np.uint8)
