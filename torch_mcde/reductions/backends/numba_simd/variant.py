"""What one compiled loop is specialised for."""

import enum
from dataclasses import dataclass

import numpy as np

from torch_mcde.kernels import RadialKernel


class Job(enum.Enum):
    """What a pass computes. `microtile.EMITTERS` has the arithmetic of each."""

    SUMS = enum.auto()
    SUMS_WITH_DERIVATIVE = enum.auto()
    MAX_LOG_TERMS = enum.auto()
    STEPS = enum.auto()
    GRADIENTS = enum.auto()


@dataclass(frozen=True)
class Variant:
    """All that is constant in the compiled code. The sizes and the dimension are not."""

    job: Job
    kernel: RadialKernel
    symmetric: bool
    dtype: np.dtype

    @property
    def takes_maximum(self) -> bool:
        """Whether a row's terms are reduced to their maximum, rather than to their sum."""
        return self.job is Job.MAX_LOG_TERMS

    @property
    def takes_sums(self) -> bool:
        """Whether the channel `VALUE` holds the kernel sums, and the others at most their derivative."""
        return self.job in (Job.SUMS, Job.SUMS_WITH_DERIVATIVE)

    @property
    def empty_total(self) -> float:
        """A row's total before its first term."""
        return -np.inf if self.takes_maximum else 0.0

    @property
    def has_column_totals(self) -> bool:
        """Whether a pair adds to its column as well as to its row."""
        return self.symmetric or self.job is Job.GRADIENTS

    def encode(self) -> str:
        """Return the variant as a string, which Numba can pass to an intrinsic as a constant."""
        kernel = self.kernel
        words = [self.job.name, kernel.kernel_name, kernel.metric_name, self.symmetric, self.dtype]
        return " ".join(str(word) for word in words)

    @staticmethod
    def decode(text: str) -> "Variant":
        """Undo `encode`."""
        job, kernel_name, metric_name, symmetric, dtype = text.split()
        kernel = RadialKernel(kernel_name, metric_name)
        return Variant(Job[job], kernel, symmetric == "True", np.dtype(dtype))
