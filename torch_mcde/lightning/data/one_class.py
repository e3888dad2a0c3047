"""Anomaly tasks made from images in ten classes, by keeping some classes out of training."""

import gzip
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_mcde.lightning.data.base import RowsDataModule, unnamed_table
from torch_mcde.tables import Table

_DIGIT_SHAPE = (1, 8, 8)
_DIGIT_MAX_PIXEL = 16
_DIGITS_TRAIN_SHARE = 0.7

_FASHION_SHAPE = (1, 28, 28)
_FASHION_MAX_PIXEL = 255
_IMAGES_HEADER_BYTES = 16  # of the IDX format
_LABELS_HEADER_BYTES = 8


class DigitsDataModule(RowsDataModule):
    """scikit-learn's 8 x 8 digits: 70% of them, less one digit, are fitted, and the other 30% are scored.

    Args:
        anomaly: The digit that training never sees.
        batch_size: Rows in a training batch.

    Examples:
        >>> DigitsDataModule(anomaly=3).test_table.values.shape
        torch.Size([540, 1, 8, 8])
    """

    def __init__(self, *, anomaly: int = 0, batch_size: int = 64) -> None:
        super().__init__(batch_size)
        self.anomaly = _check_class("anomaly", anomaly)

    def _read_train(self) -> Table:
        return self._read(train=True)

    def _read_test(self) -> Table:
        return self._read(train=False)

    def _read(self, train: bool) -> Table:
        from sklearn.datasets import load_digits  # slow to import

        pixels, digits = load_digits(return_X_y=True)
        images = torch.tensor(pixels).float().view(-1, *_DIGIT_SHAPE) / _DIGIT_MAX_PIXEL
        is_anomaly = torch.tensor(digits) == self.anomaly

        shuffled = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
        train_rows, test_rows = shuffled.tensor_split([int(_DIGITS_TRAIN_SHARE * len(images))])
        train_rows = train_rows[~is_anomaly[train_rows]]
        chosen = train_rows if train else test_rows
        rows = chosen.sort().values

        note = f"scikit-learn's digits, with {self.anomaly} held out of training as the anomaly"
        return unnamed_table(images[rows], labels=is_anomaly[rows].long(), rows=rows.tolist(), note=note)


class FashionMNISTDataModule(RowsDataModule):
    """One-class Fashion-MNIST: one class's training images are fitted, and all test images are scored.

    Args:
        root: The folder with the data set's four .gz files. The default is that of Debian's package.
        normal: The normal class, from 0 to 9.
        batch_size: Rows in a training batch.

    Examples:
        >>> sneakers = FashionMNISTDataModule(normal=7)  # nothing is read until a loader is asked for
    """

    def __init__(
        self, root: str | Path = "/usr/share/datasets/fashion-mnist", *, normal: int = 0, batch_size: int = 64
    ) -> None:
        super().__init__(batch_size)
        self.root = Path(root)
        self.normal = _check_class("normal", normal)

    def _read_train(self) -> Table:
        return self._read("train", only_normal=True)

    def _read_test(self) -> Table:
        return self._read("t10k", only_normal=False)

    def _read(self, part: str, only_normal: bool) -> Table:
        pixels = self._read_bytes(f"{part}-images-idx3-ubyte.gz", _IMAGES_HEADER_BYTES)
        classes = self._read_bytes(f"{part}-labels-idx1-ubyte.gz", _LABELS_HEADER_BYTES)
        is_anomaly = classes != self.normal
        rows = torch.arange(len(classes))
        if only_normal:
            rows = rows[~is_anomaly]
        images = pixels.view(-1, *_FASHION_SHAPE)[rows] / _FASHION_MAX_PIXEL
        note = f"Fashion-MNIST, with class {self.normal} as normal"
        return unnamed_table(images, labels=is_anomaly[rows].long(), rows=rows.tolist(), note=note)

    def _read_bytes(self, name: str, header_bytes: int) -> Tensor:
        path = self.root / name
        if not path.is_file():
            raise FileNotFoundError(
                f"{path} is missing. Install Debian's dataset-fashion-mnist, or set root to a folder with "
                "the files of github.com/zalandoresearch/fashion-mnist."
            )
        content = gzip.decompress(path.read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=header_bytes))


def _check_class(name: str, value: int) -> int:
    if value not in range(10):
        raise ValueError(f"{name} must be one of 0 to 9 (got {value}).")
    return value
