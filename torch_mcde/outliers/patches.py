"""Images scored by their patches: the step score of each patch, on a chain over a coreset of the fitted ones."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal, Self

import torch
from torch import Tensor

from torch_mcde.core.chain import Chain
from torch_mcde.inputs import MIN_ROWS, sample_rows, to_float64
from torch_mcde.outliers.base import CalibratedScorer, Ranking
from torch_mcde.outliers.coreset import farthest_points_of_stream, sketch
from torch_mcde.outliers.patch_file import PatchFile
from torch_mcde.outliers.scores import highest
from torch_mcde.progress import with_progress
from torch_mcde.reductions import Reducer

MaxPatches = int | Literal["auto"] | None

TOP_SHARE = 0.01  # of an image's patches, whose mean is its score
BANDWIDTH = 0.2  # of the median distance between stored patches
SUSPECT_SHARE = 0.1  # of the coreset, which is dropped where the images may hold defects

# The size of the coreset, unless it is given.
PATCHES_PER_STORED = 40
MIN_STORED = 1000
MAX_STORED = 5000  # at which scoring an image takes about half as long as a small transformer does

_DISTANCE_SAMPLE = 512  # stored patches, between which the typical distance is measured


def image_score(patch_scores: Tensor) -> Tensor:
    """Return the mean of the highest hundredth of a map, so that a small defect is not averaged away."""
    count = math.ceil(TOP_SHARE * patch_scores.numel())
    return patch_scores.flatten().topk(count).values.mean()


class PatchScorer(CalibratedScorer):
    """Gives each patch of an image the length of the chain's expected first step from it.

    For a patch `x` and stored patches `y`, that is `‖Σ K(x, y) (y - x)‖ / Σ K(x, y)`, with a Gaussian kernel. A fitted
    image is scored without the stored patches that are its own, or those of a copy. So it counts as a new one, and
    all fitted images calibrate. A query is a sequence of images, each as its `(h, w, D)` patches.

    Args:
        novelty: False says that some fitted images may have defects. A coreset seeks those out, so its oddest patches
            are then dropped.
        alarm_rate: The share of normal images to flag.

    Attributes:
        points: The `(M, D)` stored patches.
        bandwidth: Of the kernel.
        keys: `(N,)`, by which the fitted images are known.
        scores: `(N,)`, theirs.
        grids: `(N, 2)`, the height and width of their maps.
        maps: Those maps, flattened and end to end.
    """

    points: Tensor
    bandwidth: Tensor
    keys: Tensor
    scores: Tensor
    grids: Tensor
    maps: Tensor

    def __init__(self, *, novelty: bool = False, alarm_rate: float = 0.01) -> None:
        super().__init__(novelty=novelty, alarm_rate=alarm_rate)
        for name in ("points", "bandwidth", "scores", "maps"):
            self.register_buffer(name, torch.empty(0))
        for name in ("keys", "grids"):
            self.register_buffer(name, torch.empty(0, dtype=torch.int64))

    @torch.no_grad()
    def fit(
        self, images: Iterable[tuple[int, Tensor]], *, max_patches: MaxPatches = "auto", progress: bool = False
    ) -> Self:
        """Choose the patches to store, and score the images. Memory does not grow with their number, but for the maps.

        Args:
            images: Each one's key, and its `(h, w, D)` patches, of length 1 or less. They are read once.
            max_patches: The size of the coreset. None stores all patches.
            progress: Show the steps of long work.
        """
        device = self.points.device
        with PatchFile() as file:
            keys = _write(images, file).to(device)
            chosen = _coreset(_Passes(file, device, progress), _store_size(sum(file.patch_counts), max_patches))
            points = _gather(file, chosen.cpu()).to(device)
            owners = keys.repeat_interleave(keys.new_tensor(file.patch_counts))[chosen]
            store = _Store(points, _bandwidth(points))
            if not self.novelty:
                is_kept = ~store.suspects(owners)
                store = _Store(points[is_kept], store.bandwidth)
                owners = owners[is_kept]
            _check_owners(owners)

            fitted = zip(keys, _Passes(file, device, progress).read("calibrating"), strict=True)
            maps = [store.step_lengths(patches, without=owners == key) for key, patches in fitted]
            grids = keys.new_tensor([shape[:2] for shape in file.shapes])

        scores = torch.stack([image_score(patch_scores) for patch_scores in maps])
        self._assign(points=store.points, bandwidth=store.bandwidth)
        self._assign(keys=keys, scores=scores, grids=grids, maps=torch.cat(maps))
        self._calibrate_by_fit(scores)
        return self

    @property
    def is_fitted(self) -> bool:
        return len(self.keys) > 0

    def forward(self, q: Sequence[Tensor]) -> Tensor:
        """Return the `(N,)` scores of new images."""
        return self.rank(q).scores

    def fitted_scores(self) -> Tensor:
        self._check_fitted()
        return self.scores.clone()

    def rank(self, q: Sequence[Tensor] | None = None) -> Ranking:
        """The result also has each image's `map`."""
        if q is None:
            return replace(super().rank(), extras={"map": self.fitted_maps()})
        return self.rank_maps([self.map_of(patches) for patches in q])

    def rank_maps(self, maps: list[Tensor]) -> Ranking:
        """Do `rank` for images whose patches are scored."""
        scores = self.scores.new_tensor([float(image_score(patch_scores)) for patch_scores in maps])
        return Ranking(scores, self.calibration(), extras={"map": maps})

    @torch.no_grad()
    def map_of(self, patches: Tensor) -> Tensor:
        """Return the `(h, w)` map of a new image's `(h, w, D)` patches."""
        self._check_fitted()
        if patches.shape[2] != self.points.shape[1]:
            raise ValueError(f"The fitted patches have {self.points.shape[1]} values, but these {patches.shape[2]}.")
        lengths = _Store(self.points, self.bandwidth).step_lengths(patches.flatten(0, 1))
        return lengths.view(patches.shape[:2])

    def fitted_maps(self) -> list[Tensor]:
        """Return the `(h, w)` map of each fitted image."""
        flat_maps = self.maps.clone().split(self.grids.prod(1).tolist())
        return [flat.view(grid) for flat, grid in zip(flat_maps, self.grids.tolist(), strict=True)]

    def fitted_map(self, key: int) -> Tensor | None:
        """Return the map of the fitted image with this key, or None if there is no such image."""
        places = (self.keys == key).nonzero().flatten().tolist()
        if not places:
            return None
        start = int(self.grids[: places[0]].prod(1).sum())
        height, width = self.grids[places[0]].tolist()
        return self.maps[start : start + height * width].view(height, width).clone()


class _Store:
    """The chain on the stored patches."""

    def __init__(self, points: Tensor, bandwidth: Tensor) -> None:
        self.points = points
        self.bandwidth = bandwidth
        self._center = to_float64(points.mean(0))
        z = points - self._center
        log_w = z.new_full((len(z),), -math.log(len(z)))
        self._chain = Chain(z, log_w, Reducer())

    def step_lengths(self, patches: Tensor, without: Tensor | None = None) -> Tensor:
        """Return the `(P,)` scores of `(P, D)` patches, which cannot step to the stored ones in the mask `without`."""
        chain = self._chain
        if without is not None:
            chain = replace(chain, log_w=chain.log_w.masked_fill(without, -math.inf))
        steps = chain.expected_step(patches - self._center, to_float64(self.bandwidth).log())
        return torch.linalg.vector_norm(steps, dim=1).to(self.points.dtype)

    def suspects(self, owners: Tensor) -> Tensor:
        """Return the mask of the stored patches that are oddest among those of the other images."""
        _check_owners(owners)
        lengths = self.points.new_empty(len(owners))
        for owner in owners.unique():
            is_own = owners == owner
            lengths[is_own] = self.step_lengths(self.points[is_own], without=is_own)
        return highest(lengths, SUSPECT_SHARE)


class _Passes:
    """Reads a `PatchFile` onto a device, with a bar."""

    def __init__(self, file: PatchFile, device: torch.device, progress: bool) -> None:
        self._file = file
        self._device = device
        self._progress = progress

    def read(self, purpose: str) -> Iterator[Tensor]:
        for patches in with_progress(self._file, purpose, "image", shown=self._progress):
            yield patches.to(self._device)


def _write(images: Iterable[tuple[int, Tensor]], file: PatchFile) -> Tensor:
    """Put the images' patches into the file, and return their keys."""
    keys = []
    for key, patches in images:
        keys.append(key)
        file.append(patches)
    if len(set(keys)) < MIN_ROWS:
        raise ValueError(f"The detector needs at least three different images (got {len(set(keys))}).")
    return torch.tensor(keys)


def _store_size(patch_count: int, max_patches: MaxPatches) -> int:
    if max_patches is None:
        return patch_count
    if max_patches == "auto":
        return min(max(patch_count // PATCHES_PER_STORED, MIN_STORED), MAX_STORED)
    return max_patches


def _coreset(passes: _Passes, size: int) -> Tensor:
    return farthest_points_of_stream(map(sketch, passes.read("choosing patches")), size)


def _gather(file: PatchFile, indices: Tensor) -> Tensor:
    """Return the patches with these rising indices among those of all images."""
    gathered = []
    start = 0
    for patches in file:
        own = indices[(indices >= start) & (indices < start + len(patches))]
        gathered.append(patches[own - start])
        start += len(patches)
    return torch.cat(gathered)


def _bandwidth(points: Tensor) -> Tensor:
    sample = to_float64(sample_rows(points, _DISTANCE_SAMPLE))
    distance = Reducer().median_distance(sample)
    if distance == 0:
        raise ValueError("The backbone gives all patches the same embedding, so no image can be told from another.")
    return BANDWIDTH * points.new_tensor(distance)


def _check_owners(owners: Tensor) -> None:
    if len(owners.unique()) < 2:
        raise ValueError(
            "All stored patches come from one image, which then has none to be compared with. Store more patches, "
            "or remove that image if it is unlike all others."
        )
