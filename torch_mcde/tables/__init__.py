"""Users' files as tensors, and scores as a file."""

from torch_mcde.tables.reader import read_table
from torch_mcde.tables.scores import write_scores
from torch_mcde.tables.table import ReadOptions, Table

__all__ = ["ReadOptions", "Table", "read_table", "write_scores"]
