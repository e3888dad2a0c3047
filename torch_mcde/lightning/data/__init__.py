"""Data modules: a user's tables, series and photographs, the digits, Fashion-MNIST, and text through a model."""

from torch_mcde.lightning.data.base import BatchedTensorDataset, RowsDataModule
from torch_mcde.lightning.data.one_class import DigitsDataModule, FashionMNISTDataModule
from torch_mcde.lightning.data.photographs import ImageFolderDataModule
from torch_mcde.lightning.data.series import SeriesDataModule
from torch_mcde.lightning.data.table import TableDataModule
from torch_mcde.lightning.data.text import TextDataModule

__all__ = [
    "DigitsDataModule",
    "FashionMNISTDataModule",
    "ImageFolderDataModule",
    "RowsDataModule",
    "SeriesDataModule",
    "TableDataModule",
    "TextDataModule",
]

_Rows = BatchedTensorDataset  # its name in released pickles of a loader
