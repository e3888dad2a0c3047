"""The parts of a detector that has a backbone: from images to maps, scores, p-values and flags."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_mcde.encoders.backbones import (
    DEFAULT_RESOLUTION,
    Backbone,
    ModuleBackbone,
    PretrainedBackbone,
    as_float_images,
)
from torch_mcde.encoders.pretrained import Identity
from torch_mcde.inputs import is_exporting
from torch_mcde.lightning.images import image_key
from torch_mcde.lightning.scoring import Scores
from torch_mcde.outliers.patches import MaxPatches, PatchScorer, image_score
from torch_mcde.outliers.row_keys import fingerprint
from torch_mcde.state import Stored, formats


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

    def fit(self, images: Iterable[Tensor], *, novelty: bool, progress: bool) -> int:
        """Fit on `(C, H, W)` images, which are read once, and return their fingerprint."""
        embedded = ((image_key(image), self.patches(image)) for image in images)
        self.scorer.fit(embedded, novelty=novelty, max_patches=self._max_patches, progress=progress)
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
        return self.scorer(self.patches(image))


@dataclass(frozen=True)
class ImageScoring:
    """The `Scoring` of images, by their patches."""

    read: Callable[[Any], Tensor]  # gives (N, C, H, W) images
    inspection: Inspection
    alarm_rate: float

    def new_rows(self, x: Any) -> Scores:
        if is_exporting():
            raise NotImplementedError("A detector with a backbone cannot be exported.")
        scorer = self.inspection.scorer
        maps = [self.inspection.map_of(image) for image in self.read(x)]
        scores = scorer.scores.new_tensor([float(image_score(patch_scores)) for patch_scores in maps])
        calibration = scorer.calibration()
        return _as_scores(scores, calibration.p_values(scores), calibration.flags(scores, self.alarm_rate), maps)

    def fitted_rows(self) -> Scores:
        scorer = self.inspection.scorer
        calibration = scorer.calibration()
        flags = calibration.own_flags(self.alarm_rate)
        return _as_scores(scorer.scores.clone(), calibration.own_p_values(), flags, scorer.fitted_maps())

    def threshold(self) -> float:
        return float(self.inspection.scorer.calibration().threshold(self.alarm_rate))


def _as_scores(scores: Tensor, p_values: Tensor, flags: Tensor, maps: list[Tensor]) -> Scores:
    return Scores(score=scores, p_value=p_values, anomaly=flags, density=scores.clone(), map=maps)
