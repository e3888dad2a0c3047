"""Backbones: frozen pretrained networks that turn an image into a grid of patch embeddings."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_mcde.encoders.encoding import call_frozen, eval_mode
from torch_mcde.encoders.pretrained import Identity, load_pretrained
from torch_mcde.inputs import without_autocast

DEFAULT_RESOLUTION = 336
MIN_RESOLUTION = 32

# Early layers know only edges and colours. The last ones know what a thing is, and forget its flaws.
_TRANSFORMER_DEPTHS = (0.5, 0.75)  # as shares of the blocks
_CONVOLUTIONAL_STAGES = slice(-3, -1)  # the two before the last: a ResNet's strides of 8 and 16, as in PatchCore
_CONVOLUTIONAL_CELL = 16  # pixels

_IMAGENET_MEAN = [0.485, 0.456, 0.406]
_IMAGENET_STD = [0.229, 0.224, 0.225]
_PIXEL_RANGE = (-0.5, 1.5)  # 0 to 1, with room for added noise
_COLOURS = 3


class Backbone(ABC):
    """Gives each patch of an image one embedding, from the feature maps of one or more layers.

    Args:
        resolution: Images are scaled to an area of `resolution²` pixels. None leaves them as they are.
        cell: The sides of a scaled image are rounded to multiples of this many pixels.
    """

    def __init__(self, resolution: int | None, cell: int = 1) -> None:
        self.resolution = resolution
        self._cell = cell

    @torch.no_grad()
    def patches(self, image: Tensor) -> Tensor:
        """Return the `(h, w, D)` embeddings of a `(C, H, W)` float image, on the grid of the coarsest layer.

        Each embedding has unit norm. Each layer's part of it has the same norm, so the layers have equal weight.
        """
        with without_autocast(image.device):
            maps = self.feature_maps(self.resized(image))
        grid = min((tuple(layer.shape[2:]) for layer in maps), key=math.prod)
        parts = [F.normalize(F.adaptive_avg_pool2d(layer.float(), (grid[0], grid[1])), dim=1) for layer in maps]
        embeddings = torch.cat(parts, dim=1)[0] / math.sqrt(len(parts))
        if not embeddings.isfinite().all():
            raise ValueError("The backbone gives NaN or infinite values.")
        return embeddings.permute(1, 2, 0).contiguous()

    def resized(self, image: Tensor) -> Tensor:
        """Scale a `(C, H, W)` image to the resolution, keeping its aspect ratio, and return it as a batch of one."""
        if self.resolution is None:
            return image.unsqueeze(0)
        height, width = image.shape[1:]
        scale = self.resolution / math.sqrt(height * width)
        size = [self._cell * max(1, round(scale * side / self._cell)) for side in (height, width)]
        return F.interpolate(image.float().unsqueeze(0), size, mode="bicubic", antialias=True)

    @abstractmethod
    def feature_maps(self, batch: Tensor) -> list[Tensor]:
        """Return a `(1, D, h, w)` map for each layer that is used."""


class ModuleBackbone(Backbone):
    """A user's module, which returns one feature map, or a list or a mapping of them."""

    def __init__(self, module: nn.Module, resolution: int | None) -> None:
        super().__init__(resolution)
        self._module = module

    def feature_maps(self, batch: Tensor) -> list[Tensor]:
        with eval_mode(self._module):
            output = call_frozen(self._module, batch)
        if isinstance(output, Mapping):
            output = list(output.values())
        maps = list(output) if isinstance(output, list | tuple) else [output]
        if not maps or not all(isinstance(layer, Tensor) and layer.ndim == 4 and len(layer) == 1 for layer in maps):
            found = [tuple(layer.shape) if isinstance(layer, Tensor) else type(layer).__name__ for layer in maps]
            raise ValueError(
                f"A backbone must return a feature map (N, D, h, w), or a list or a mapping of them (got {found} for "
                "one image). For a module that gives one embedding for a whole image, use encoder=module."
            )
        return maps


class PretrainedBackbone(Backbone):
    """A Hugging Face vision transformer or convolutional network.

    Args:
        name: Its name or folder.
        resolution: As for `Backbone`.
        fitted: The model that a saved run was fitted with, as for `load_pretrained`.

    Attributes:
        identity: The model's name, revision and hash, which a saved run records.
        network: The model itself.
    """

    def __init__(self, name: str, resolution: int, fitted: Identity | None = None) -> None:
        model = load_pretrained(name, fitted)
        network = getattr(model.network, "vision_model", model.network)  # of a model for images and text
        arguments = inspect.signature(network.forward).parameters
        if "pixel_values" not in arguments:
            raise ValueError(f"{name} is no model for images. Choose a vision transformer or a ResNet.")
        patch_size = getattr(network.config, "patch_size", None)
        is_transformer = isinstance(patch_size, int) and not hasattr(network.config, "depths")  # which have stages
        super().__init__(resolution, patch_size if patch_size and is_transformer else _CONVOLUTIONAL_CELL)

        self.identity = model.identity
        self.network = network
        self._options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in arguments else {}
        settings = model.image_settings()
        self._mean = settings.get("image_mean") or _IMAGENET_MEAN
        self._std = settings.get("image_std") or _IMAGENET_STD

    def patches(self, image: Tensor) -> Tensor:
        if len(image) not in (1, _COLOURS):
            raise ValueError(f"A pretrained backbone takes images of 1 or 3 channels, as (N, C, H, W): {len(image)}.")
        low, high = (float(value) for value in image.aminmax())
        if low < _PIXEL_RANGE[0] or high > _PIXEL_RANGE[1]:
            raise ValueError(
                f"A pretrained backbone takes pixels from 0 to 1, or uint8, and normalises them itself (got values "
                f"from {low:.3g} to {high:.3g})."
            )
        return super().patches(image)

    def feature_maps(self, batch: Tensor) -> list[Tensor]:
        mean = batch.new_tensor(self._mean).view(-1, 1, 1)
        std = batch.new_tensor(self._std).view(-1, 1, 1)
        pixels = (batch.expand(-1, _COLOURS, -1, -1) - mean) / std
        states = self._hidden_states(pixels)
        if states[-1].ndim == 4:
            return list(states[_CONVOLUTIONAL_STAGES])
        blocks = len(states) - 1  # the first state is the blocks' input
        layers = sorted({math.ceil(depth * blocks) for depth in _TRANSFORMER_DEPTHS})
        return [self._as_map(states[layer], pixels) for layer in layers]

    def _hidden_states(self, pixels: Tensor) -> Any:
        if self.network.device != pixels.device:
            self.network.to(pixels.device)
        output = self.network(pixel_values=pixels, output_hidden_states=True, **self._options)
        states = output.get("reshaped_hidden_states") or output.get("hidden_states")  # Swin has the former
        if not states:
            raise self._unsuitable()
        return states

    def _as_map(self, tokens: Tensor, pixels: Tensor) -> Tensor:
        """The patches are the last tokens, after those for the class and the registers."""
        height, width = (side // self._cell for side in pixels.shape[2:])
        if tokens.shape[1] < height * width:
            raise self._unsuitable()
        return tokens[:, -height * width :].transpose(1, 2).unflatten(2, (height, width))

    def _unsuitable(self) -> ValueError:
        return ValueError(
            f"{self.identity['name']} gives no embedding for each patch. Choose a vision transformer or a ResNet."
        )


def as_float_images(x: Tensor) -> Tensor:
    """Return `(N, C, H, W)` images as floats: uint8 is divided by 255. Other integers, NaN and infinity raise."""
    if x.dtype in (torch.uint8, torch.bool):
        return x.float().div_(255 if x.dtype == torch.uint8 else 1)
    if not x.is_floating_point():
        raise ValueError(f"Images must be uint8 or floats from 0 to 1, not {x.dtype}.")
    if not x.isfinite().all():
        raise ValueError("The images hold NaN or infinite values.")
    return x.float()
