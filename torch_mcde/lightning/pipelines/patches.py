"""Images, scored by the embeddings that a frozen backbone gives their patches."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor, nn

from torch_mcde.encoders.backbones import (
    DEFAULT_RESOLUTION,
    Backbone,
    ModuleBackbone,
    PretrainedBackbone,
    as_float_images,
)
from torch_mcde.encoders.encoding import Rows
from torch_mcde.encoders.pretrained import Identity
from torch_mcde.inputs import is_exporting
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.loaders.batch_hooks import as_in_training_step
from torch_mcde.lightning.loaders.sources import find_source
from torch_mcde.lightning.loaders.unpacking import BatchFormat, find_rows
from torch_mcde.lightning.pipelines.base import Outcome, Pipeline
from torch_mcde.lightning.precision import full_precision
from torch_mcde.outliers.base import Ranking
from torch_mcde.outliers.patches import MaxPatches, PatchScorer
from torch_mcde.outliers.row_keys import fingerprint
from torch_mcde.progress import with_progress
from torch_mcde.state import Stored, formats

if TYPE_CHECKING:
    from torch_mcde.lightning.detector import LatentAnomalyDetector


@dataclass(frozen=True, kw_only=True)
class PatchOutcome(Outcome):
    backbone: Identity | None  # of a named one
    resolution: int | None
    fitted_scores: Tensor


class PatchPipeline(Pipeline):
    """Nothing trains, and the images may differ in size from one batch to the next."""

    name = "patches"
    part = "inspection"

    @staticmethod
    def serves(detector: "LatentAnomalyDetector", data: LightningDataModule | None) -> bool:
        return detector.has_backbone

    def new_part(self) -> "Inspection":
        options = self.detector.hparams
        backbone = options.get("backbone", self.detector.encoder)  # a module is no hyperparameter
        return Inspection(backbone, options["resolution"], options["max_patches"])

    @property
    def scorer(self) -> PatchScorer:
        return self._inspection.scorer

    @property
    def _inspection(self) -> "Inspection":
        return cast(Inspection, self.detector.get_submodule(self.part))

    # Fitting

    @property
    def autoencoder(self) -> None:
        return None

    def start_fit(self, trainer: Trainer) -> Fit:
        return Fit(trainer, self.detector.encoder, self._fit_scorer, self.batch_format())

    def _fit_scorer(self, fit: Fit) -> int:
        """Each process does all the work."""
        self.scorer.novelty = self.detector.scorer.novelty
        self._inspection.backbone()  # a download comes before the bar
        with full_precision(self.detector.device):
            return self._inspection.fit(_training_images(fit), progress=fit.shows_bars)

    # Scoring

    def batch_format(self) -> "ImageFormat":
        return ImageFormat(self._input_key, row_shape=[])

    def encode(self, x: Any) -> Tensor:
        return torch.stack([self._inspection.patches(image) for image in self._rows(x)])

    def rank(self, x: Any) -> Ranking:
        if is_exporting():
            raise NotImplementedError("A detector with a backbone cannot be exported.")
        return self.scorer.rank_maps([self._inspection.map_of(image) for image in self._rows(x)])

    def score_all(self, x: Sequence[Tensor]) -> PatchOutcome:
        """Score `(C, H, W)` images one at a time. A fitted one does not go through the backbone again."""
        keys = []
        maps = []
        for place in with_progress(range(len(x)), "scoring", "image"):
            image = x[place]
            keys.append(image_key(image))
            [as_in_fit] = self._rows(image.unsqueeze(0))
            maps.append(self._inspection.map_of(as_in_fit).cpu())
        are_fitted_rows = self.detector.was_fitted_on(torch.tensor(keys))
        return PatchOutcome(
            ranking=self.rank_fitted() if are_fitted_rows else self.scorer.rank_maps(maps),
            alarm_rate=self.detector.alarm_rate,
            are_fitted_rows=are_fitted_rows,
            encoder="backbone",
            fitted_rows=len(self.scorer.keys),
            stored_points=len(self.scorer.points),
            backbone=self._inspection.identity,
            resolution=self._inspection.resolution,
            fitted_scores=self.scorer.fitted_scores(),
        )


class Inspection(Stored):
    """A backbone, and the scorer of its patches.

    A named backbone is no submodule. It is loaded when it is first needed, and a state holds only its identity.

    Args:
        backbone: The detector's option. A module is the detector's own submodule, and is saved there.
        resolution: The detector's option.
        max_patches: The detector's option.

    Attributes:
        identity: Of the named backbone that was fitted.
        scorer: Holds the stored patches, and the fitted images' maps.
    """

    _saved = ("identity", "resolution")
    _derived = ("_pretrained",)
    _pretrained: PretrainedBackbone | None

    def __init__(self, backbone: str | nn.Module, resolution: int | None, max_patches: MaxPatches) -> None:
        super().__init__()
        self._source = (backbone,)  # in a tuple, so that a module is not registered twice
        self._max_patches = max_patches
        self._asked_resolution = resolution
        self.resolution = resolution
        if resolution is None and isinstance(backbone, str):
            self.resolution = DEFAULT_RESOLUTION
        self.identity: Identity | None = None
        self.scorer = PatchScorer()

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the patches of another resolution than was asked for."""
        fitted = formats.decode(state).get("resolution")
        if self._asked_resolution not in (None, fitted):
            raise ValueError(f"The stored patches are of resolution {fitted}, not {self._asked_resolution}. Fit anew.")
        super().set_extra_state(state)

    def fit(self, images: Iterable[Tensor], *, progress: bool) -> int:
        """Fit on `(C, H, W)` images, which are read once, and return their fingerprint."""
        embedded = ((image_key(image), self.patches(image)) for image in images)
        self.scorer.fit(embedded, max_patches=self._max_patches, progress=progress)
        if self._pretrained is not None:
            self.identity = self._pretrained.identity
        return fingerprint(self.scorer.keys.cpu())

    def patches(self, image: Tensor) -> Tensor:
        """Return the `(h, w, D)` embeddings of a `(C, H, W)` image."""
        return self.backbone().patches(as_float_images(image.to(self.scorer.points.device)))

    def backbone(self) -> Backbone:
        """Return the backbone, and load a named one if that has not been done. It must have the fitted weights."""
        [source] = self._source
        if isinstance(source, nn.Module):
            return ModuleBackbone(source, self.resolution)
        if self._pretrained is None:
            self._pretrained = PretrainedBackbone(source, self.resolution or DEFAULT_RESOLUTION, self.identity)
        return self._pretrained

    @torch.no_grad()
    def map_of(self, image: Tensor) -> Tensor:
        """Return the `(h, w)` scores of an image's patches. A fitted image is scored without its own patches."""
        self.backbone()  # other weights are refused even where they would not be used
        fitted_map = self.scorer.fitted_map(image_key(image))
        if fitted_map is not None:
            return fitted_map
        return self.scorer.map_of(self.patches(image))


@dataclass(frozen=True)
class ImageFormat(BatchFormat):
    """How a detector with a backbone reads batches. Its `row_shape` is empty."""

    def rows(self, batch: Any) -> Tensor:
        """Return the `(N, C, H, W)` images of a batch. One `(C, H, W)` image counts as a batch of one."""
        x = find_rows(batch, self.input_key)
        assert isinstance(x, Tensor)  # a backbone has one input
        if x.ndim == 3 and len(x) in (1, 3):
            x = x.unsqueeze(0)
        if x.ndim != 4 or 0 in x.shape[1:]:
            raise ValueError(f"A backbone takes images of shape (N, channels, height, width), not {tuple(x.shape)}.")
        return x

    def keys(self, x: Rows) -> Tensor:
        assert isinstance(x, Tensor)
        return torch.tensor([image_key(image) for image in x], dtype=torch.int64, device="cpu")


def image_key(image: Tensor) -> int:
    """Return 64 bits that are equal for equal `(C, H, W)` images, in uint8 or as floats.

    Checkpoints hold these keys, so this must never change. Unlike `row_keys`, it keeps nothing for each shape.
    """
    digest = hashlib.sha256(repr(list(image.shape)).encode())
    digest.update(as_float_images(image.detach().cpu()).contiguous().numpy().data)
    return int.from_bytes(digest.digest()[:8], "little", signed=True)


def _training_images(fit: Fit) -> Iterator[Tensor]:
    """Read the training images once, in the loader's own batches."""
    trainer = fit.trainer
    source = find_source(trainer, trainer.train_dataloader, keeps_batch_size=True)
    if trainer.world_size > 1 and not source.is_shared:
        raise ValueError("With a backbone, several processes need a distributed sampler. Or else use devices=1.")
    seen: set[int] = set()
    for loaded in with_progress(source.batches(), "embedding", "batch", shown=fit.shows_bars):
        batch = as_in_training_step(trainer, loaded)
        if batch is None:  # the Trainer skips such a batch
            continue
        for image in cast(Tensor, fit.format.rows(batch)):
            if not source.may_repeat or _is_first_sighting(image, seen):
                yield image


def _is_first_sighting(image: Tensor, seen: set[int]) -> bool:
    key = image_key(image)
    is_new = key not in seen
    seen.add(key)
    return is_new
