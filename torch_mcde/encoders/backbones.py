"""Backbones: frozen pretrained networks that turn an image into a grid of patch embeddings."""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_mcde.encoders.encoding import call_frozen, eval_mode
from torch_mcde.encoders.pretrained import Identity, Pretrained, load_pretrained, read_settings, short_reason
from torch_mcde.inputs import is_out_of_memory, needing_memory, without_autocast

DEFAULT_RESOLUTION = 336
MIN_RESOLUTION = 32
MAX_RESOLUTION = 4096  # at which a small transformer takes 2 GB and many minutes for one image

# Early layers know only edges and colours. The last ones know what a thing is, and forget its flaws.
_TRANSFORMER_DEPTHS = (0.5, 0.75)  # as shares of the blocks
_STRIDES = (8, 16)  # of a network with stages, as in PatchCore
_STAGES_IN_VERSION_2 = slice(-3, -1)  # which have those strides only in networks like a ResNet
_CONVOLUTIONAL_CELL = 16  # pixels

_IMAGENET_MEAN = [0.485, 0.456, 0.406]
_IMAGENET_STD = [0.229, 0.224, 0.225]
_PIXEL_RANGE = (-0.5, 1.5)  # 0 to 1, with room for added noise
_COLOURS = 3
_WHITE = 255  # for an image processor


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
        with without_autocast(image.device), needing_memory("embed an image", "Lower the resolution."):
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
        fitted: The model that a saved run was fitted with, as for `load_pretrained`. Its preprocessing is used,
            whatever the model's own files say now.

    Attributes:
        identity: The model's name, revision, hash and preprocessing, which a saved run records.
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

        preprocessing = _own_preprocessing(model) if fitted is None else _fitted_preprocessing(model, fitted)
        self.identity = model.identity | {"preprocessing": preprocessing}
        self.network = network
        self._options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in arguments else {}
        self._mean = preprocessing["mean"]
        self._std = preprocessing["std"]
        self._takes_bgr = preprocessing["bgr"]
        self._goes_by_stride = preprocessing["layers_by_stride"]
        if fitted is None:
            self._try_out()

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
        states = self._hidden_states(batch)
        if states[-1].ndim != 4:
            return [self._as_map(tokens, batch) for tokens in _by_depth(states)]
        if not self._goes_by_stride:
            return list(states[_STAGES_IN_VERSION_2])
        by_stride = self._by_stride(states, batch)
        if len(by_stride) == 1:
            [maps] = by_stride.values()
            return _by_depth(maps)
        strides = {min(by_stride, key=lambda stride: abs(math.log2(stride / wanted))) for wanted in _STRIDES}
        return [by_stride[stride][-1] for stride in sorted(strides)]

    def _hidden_states(self, batch: Tensor) -> Any:
        colours = batch.expand(-1, _COLOURS, -1, -1)
        mean = batch.new_tensor(self._mean).view(-1, 1, 1)
        std = batch.new_tensor(self._std).view(-1, 1, 1)
        pixels = (colours - mean) / std
        if self._takes_bgr:
            pixels = pixels.flip(1)
        if self.network.device != pixels.device:
            self.network.to(pixels.device)
        try:
            output = self.network(pixel_values=pixels, output_hidden_states=True, **self._options)
            states = output.get("reshaped_hidden_states") or output.get("hidden_states")  # Swin has the former
        except Exception as error:  # each model has its own
            if is_out_of_memory(error):
                raise
            height, width = pixels.shape[2:]
            raise ValueError(
                f"{self.identity['name']} cannot embed an image of {width} x {height} pixels ({short_reason(error)}). "
                "If it takes one size only, give that as the resolution. Or else choose another backbone."
            ) from error
        if not states or not all(isinstance(state, Tensor) and state.ndim in (3, 4) for state in states):
            raise self._unsuitable()
        return states

    def _as_map(self, tokens: Tensor, batch: Tensor) -> Tensor:
        """The patches are the last tokens, after those for the class and the registers."""
        height, width = (side // self._cell for side in batch.shape[2:])
        if tokens.ndim != 3 or tokens.shape[1] < height * width:
            raise self._unsuitable()
        return tokens[:, -height * width :].transpose(1, 2).unflatten(2, (height, width))

    def _by_stride(self, states: Sequence[Tensor], batch: Tensor) -> dict[int, list[Tensor]]:
        """Return a network's `(1, D, h, w)` maps of each stride, in order. Some networks put the channels last."""
        maps = [state for state in states if state.ndim == 4]
        for arranged in (maps, [state.permute(0, 3, 1, 2) for state in maps]):
            by_stride: dict[int, list[Tensor]] = {}
            for layer in arranged:
                by_stride.setdefault(_stride(layer, batch), []).append(layer)
            if 0 not in by_stride:
                return by_stride
        raise self._unsuitable()

    @torch.no_grad()
    def _try_out(self) -> None:
        """Refuse a model that takes no plain image, or whose tokens are not its patches, row by row, in all layers."""
        with needing_memory("embed an image", "Lower the resolution."):
            plain = self.resized(torch.zeros(1, 1, 1, device=self.network.device))
            states = self._hidden_states(plain)
            if states[-1].ndim == 4:
                return
            spotted = plain.clone()
            spotted[:, :, : self._cell, -self._cell :] = 1
            change = self._as_map(self._hidden_states(spotted)[0] - states[0], plain).norm(dim=1)[0]
        is_top_right = change.argmax() == change.shape[1] - 1 and change.max() > 0
        if not is_top_right or len({state.shape[1] for state in states}) > 1:
            raise self._unsuitable()

    def _unsuitable(self) -> ValueError:
        return ValueError(
            f"{self.identity['name']} gives no embedding for each patch. Choose a vision transformer or a ResNet."
        )


def _by_depth(states: Sequence[Tensor]) -> list[Tensor]:
    blocks = len(states) - 1  # the first state is the blocks' input
    return [states[layer] for layer in sorted({math.ceil(depth * blocks) for depth in _TRANSFORMER_DEPTHS})]


def _stride(layer: Tensor, batch: Tensor) -> int:
    """Return the power of two nearest to the pixels for each cell of a map, or 0 if it has not the image's shape."""
    (rows, columns), (height, width) = layer.shape[2:], batch.shape[2:]
    if abs(rows * width - columns * height) >= height + width:  # either side may be rounded by a cell
        return 0
    return 2 ** max(0, round(math.log2(max(height, width) / max(rows, columns))))


def _own_preprocessing(model: Pretrained) -> dict[str, Any]:
    """Return what the model's image processor does to colours, as a mean and a deviation of pixels from 0 to 1."""
    settings = (
        read_settings(model.identity, "processor_config.json").get("image_processor")
        or read_settings(model.identity, "preprocessor_config.json")
        or _settings_of_timm(model.network.config)
    )
    takes_bgr = settings.get("do_flip_channel_order", settings.get("do_flip_channels", False))
    mean, std = torch.zeros((), dtype=torch.float64), torch.ones((), dtype=torch.float64)
    if settings.get("do_normalize", not takes_bgr):  # MobileViT's processor flips, and has no such key
        mean, std = map(mean.new_tensor, _mean_and_std(settings, model.identity["name"]))
    if settings.get("include_top"):  # EfficientNet's divides twice
        std = std * std.new_tensor(settings["image_std"])
    if settings.get("rescale_offset"):
        mean = mean + 1
    white = _WHITE * (settings.get("rescale_factor", 1 / _WHITE) if settings.get("do_rescale", True) else 1)
    return {"mean": (mean / white).tolist(), "std": (std / white).tolist(), "bgr": takes_bgr, "layers_by_stride": True}


def _settings_of_timm(config: Any) -> dict[str, Any]:
    settings = getattr(config, "pretrained_cfg", None) or {}
    return {f"image_{key}": settings[key] for key in ("mean", "std") if key in settings}


def _fitted_preprocessing(model: Pretrained, fitted: Identity) -> dict[str, Any]:
    """A run of format version 2 records none. It took two keys of one file, which a copy of its model may lack."""
    if "preprocessing" in fitted:
        return fitted["preprocessing"]
    name = model.identity["name"]
    try:
        settings = read_settings(fitted, "preprocessor_config.json")
    except OSError:  # it has moved
        settings = {}
    if not settings and name != fitted["name"]:
        settings = read_settings(model.identity, "preprocessor_config.json")
    mean, std = _mean_and_std(settings, name)
    return {"mean": mean, "std": std, "bgr": False, "layers_by_stride": False}


def _mean_and_std(settings: dict[str, Any], name: str) -> tuple[Any, Any]:
    mean, std = settings.get("image_mean"), settings.get("image_std")
    if mean is None or std is None:
        warnings.warn(
            f"{name} does not say how its pixels are normalised, so ImageNet's mean and deviation are used. If it was "
            "made with others, save its image processor in its folder.",
            stacklevel=1,
        )
    return _IMAGENET_MEAN if mean is None else mean, _IMAGENET_STD if std is None else std


def as_float_images(x: Tensor) -> Tensor:
    """Return `(N, C, H, W)` images as floats: uint8 is divided by 255. Other integers, NaN and infinity raise."""
    if x.dtype in (torch.uint8, torch.bool):
        return x.float().div_(255 if x.dtype == torch.uint8 else 1)
    if not x.is_floating_point():
        raise ValueError(f"Images must be uint8 or floats from 0 to 1, not {x.dtype}.")
    if not x.isfinite().all():
        raise ValueError("The images hold NaN or infinite values.")
    return x.float()
