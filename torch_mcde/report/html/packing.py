"""Arrays and pictures as text, for the page's data."""

import base64
import io

import numpy as np
from PIL import Image

_LARGEST_PNG = 32  # pixels a side: so few are shown enlarged, where JPEG's blur would show
_JPEG_QUALITY = 85


def packed(values: np.ndarray, dtype: type[np.number]) -> dict[str, str]:
    """Return what `unpack` in common.js turns into a typed array. Unlike JSON, it can hold NaN."""
    little_endian = np.dtype(dtype).newbyteorder("<")
    return {"dtype": little_endian.name, "base64": base64.b64encode(values.astype(little_endian).tobytes()).decode()}


def picture_url(pixels: np.ndarray) -> str:
    """Return a data URL of `(H, W, 3)` bytes."""
    kind = "png" if max(pixels.shape[:2]) <= _LARGEST_PNG else "jpeg"
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, quality=_JPEG_QUALITY)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def plotted_times(times: np.ndarray) -> np.ndarray:
    """Return datetimes as milliseconds since 1970, and plain numbers as they are."""
    if times.dtype.kind != "M":
        return times
    return times.astype("datetime64[us]").astype(np.int64) / 1000
