"""The largest input that is read. All of it is held in memory."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal

from torch_mcde.inputs import needing_memory
from torch_mcde.tables.errors import Refusal

Measure = Literal["bytes", "columns", "values"]

LIMITS: dict[Measure, int] = {"bytes": 4_000_000_000, "columns": 100_000, "values": 500_000_000}


def check_limit(measure: Measure, size: int) -> None:
    """Refuse an input that has too many bytes, columns or values."""
    if size > LIMITS[measure]:
        raise Refusal(f"the input has more than {LIMITS[measure]:,} {measure}, which is the limit. Use a part of it.")


def memory_to_read(path: Path) -> AbstractContextManager[None]:
    """Report a lack of memory as that, and never as a damaged file."""
    return needing_memory(f"read {path}", "Free some, or use a part of it.")
