"""Density modules."""

from torch_mcde.density.module import MCDEDensity

__all__ = ["MCDEDensity"]
