"""The bar that long work shows."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")

_DELAY = 2  # seconds; quicker work shows no bar

# Seconds between two updates. In a log, each of them stays.
_TERMINAL_INTERVAL = 0.1
_LOG_INTERVAL = 10


def update_interval() -> float:
    """Return the seconds between two updates of a bar."""
    return _TERMINAL_INTERVAL if sys.stderr.isatty() else _LOG_INTERVAL


def with_progress(items: Iterable[T], task: str, unit: str, *, shown: bool = True) -> Iterable[T]:
    """Yield the items, and show how far they have come if that takes long."""
    interval = update_interval()
    return tqdm(items, task, unit=unit, delay=max(_DELAY, interval), mininterval=interval, disable=not shown)
