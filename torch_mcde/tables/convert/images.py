"""An array of images as a `Table` of the shape (N, C, H, W)."""

import math

import numpy as np
import torch

from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.schema import SCHEMA_VERSION, ImageSchema
from torch_mcde.tables.table import Table

_MOST_CHANNELS = 4  # red, green, blue and alpha


def image_table(
    images: np.ndarray, raw: RawTable, labels: torch.Tensor | None, schema: ImageSchema | None, notes: list[str]
) -> Table:
    """Return the table of `raw`'s images. With a saved schema, they must have its shape."""
    values = torch.from_numpy(np.ascontiguousarray(_channels_first(images), np.float32))
    if images.dtype == np.uint8:
        values /= 255
        notes.append("Pixel values were divided by 255.")

    is_finite = values.isfinite().flatten(1).all(dim=1)
    if not is_finite.all():
        raise ValueError(f"image {int(is_finite.int().argmin())} holds NaN or infinity.")
    shape = list(values.shape[1:])
    if schema is not None and schema["image"] != shape:
        raise ValueError(f"its images have the shape {shape}, but the saved run takes {schema['image']}.")

    ids = {}
    if "file" in raw.columns:
        ids["file"] = raw.columns["file"].to_pylist()
    new_schema = ImageSchema(version=SCHEMA_VERSION, image=shape)
    if raw.pixel_ranges:
        new_schema["ranges"] = raw.pixel_ranges
    return Table(
        values=values,
        names=[str(index) for index in range(math.prod(shape))],
        labels=labels,
        rows=raw.rows.tolist(),
        ids=ids,
        notes=notes,
        schema=new_schema,
    )


def _channels_first(images: np.ndarray) -> np.ndarray:
    """Grey images gain an axis of channels. The last axis holds the channels if it could, and the second could not."""
    if images.ndim == 3:
        return images[:, None]
    if images.shape[3] <= _MOST_CHANNELS < images.shape[1]:
        return images.transpose(0, 3, 1, 2)
    return images
