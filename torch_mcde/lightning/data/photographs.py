"""The data module for folders of images that go through a backbone."""

import functools
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_mcde.lightning.data.base import RowsDataModule
from torch_mcde.state import FORMAT_VERSION
from torch_mcde.tables import ReadOptions, Table
from torch_mcde.tables.photographs import Photographs, find_photographs, full_ranges
from torch_mcde.tables.schema import PixelRanges


class ImageFolderDataModule(RowsDataModule):
    """The images of a folder at their full size, for a detector with a `backbone`.

    Each image is read when it is needed, as a batch of one, so they may be many, large and of different shapes. All
    are decoded once beforehand, so that a damaged one is named before any long work.

    Args:
        path: The folder to fit. Its images may lie at any depth.
        test_path: The folder to score, if it is not the same.
        label: `"folder"` takes the name of an image's own folder, such as `good` or `crack`, for its label. It serves
            evaluation only.
        options: Its `anomaly_value` says which labels mark anomalies, where their names do not.

    Examples:
        >>> from PIL import Image
        >>> Path("parts").mkdir()
        >>> Image.new("RGB", (500, 1260)).save("parts/a.png")
        >>> [image] = next(iter(ImageFolderDataModule("parts").test_dataloader()))
        >>> image.shape
        torch.Size([1, 3, 1260, 500])
    """

    def __init__(
        self,
        path: str | Path,
        *,
        test_path: str | Path | None = None,
        label: str | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        super().__init__(batch_size=1)
        self.path = path
        self.test_path = test_path
        self.label = label
        self.options = options
        self._ranges: PixelRanges | None = None  # of a checkpoint

    @functools.cached_property
    def train_images(self) -> Photographs:
        """The images to fit."""
        label = self.label if self.test_path is None else None
        return find_photographs(Path(self.path), label=label, ranges=self._ranges, options=self.options)

    @functools.cached_property
    def test_images(self) -> Photographs:
        """The images to validate, test and predict."""
        if self.test_path is None:
            return self.train_images
        ranges = self._fitted_ranges()
        return find_photographs(Path(self.test_path), label=self.label, ranges=ranges, options=self.options)

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "ranges": self._fitted_ranges()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._take_ranges(state_dict["ranges"])

    def preparation(self) -> dict[str, Any]:
        return {"ranges": self._fitted_ranges()}

    def _follow(self, detector: Any) -> None:
        if detector.preparation is None and self._ranges is None:
            self._take_ranges(full_ranges(Path(self.path)))
        elif "ranges" in (detector.preparation or {}):
            self._take_ranges(detector.preparation["ranges"])

    def _take_ranges(self, ranges: PixelRanges) -> None:
        if "train_images" not in vars(self) or self.train_images.ranges != ranges:
            self._forget("train_images", "test_images")
        self._ranges = ranges

    def train_dataloader(self) -> DataLoader:
        return _loader(_Batches(self.train_images, labels=None))

    def test_dataloader(self) -> DataLoader:
        return _loader(_Batches(self.test_images, self.test_table.labels))

    def _fitted_ranges(self) -> PixelRanges:
        return self.train_images.ranges if self._ranges is None else self._ranges

    def _read_train(self) -> Table:
        return self.train_images.table

    def _read_test(self) -> Table:
        return self.test_images.table


class _Batches(Dataset):
    """Each item is a batch of one image, with its label if there is one."""

    def __init__(self, images: Photographs, labels: Tensor | None) -> None:
        self.images = images
        self.labels = labels

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, place: int) -> list[Tensor]:
        image = self.images[place].unsqueeze(0)
        if self.labels is None:
            return [image]
        return [image, self.labels[place : place + 1]]


def _loader(batches: _Batches) -> DataLoader:
    return DataLoader(batches, batch_size=None)
