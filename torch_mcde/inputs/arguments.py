"""Checks of options. Each names the option and the value that it refuses."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")


def check_positive(name: str, value: Any) -> float:
    """Return a positive, finite number as a float."""
    is_scalar = _is_number(value) or isinstance(value, Tensor)
    if not is_scalar or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number (got {value!r}).")
    return float(value)


def check_share(name: str, value: Any, closed: bool = False) -> float:
    """Return a number between 0 and 1 as a float. Only a ``closed`` interval includes those ends."""
    if _is_number(value) and (0 < value < 1 or (closed and value in (0, 1))):
        return float(value)
    interval = "[0, 1]" if closed else "(0, 1)"
    raise ValueError(f"{name} must be a number in {interval} (got {value!r}).")


def rule_or_number(name: str, value: Any, rules: Collection[str]) -> str | float:
    """Return the name of one of the ``rules``, or a positive number."""
    if not isinstance(value, str):
        return check_positive(name, value)
    if value not in rules:
        raise ValueError(f"Unknown {name} {value!r}. Give a positive number or one of: {', '.join(rules)}.")
    return value


def check_count(name: str, value: Any, least: int) -> int:
    """Return a whole number of at least ``least`` as an int."""
    is_whole = _is_number(value) and isinstance(value, numbers.Integral)
    if not is_whole or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least} (got {value!r}).")
    return int(value)


def check_neighbors(k: Any, n: int) -> int:
    """Return a number of neighbours that each of ``n`` rows can have among the others."""
    if check_count("k", k, 1) >= n:
        raise ValueError(f"k must be below the number of rows, {n} (got {k}).")
    return int(k)


def numpy_rng(generator: torch.Generator | None) -> np.random.Generator:
    """Return a NumPy generator that is seeded from this one, or else from torch's global one."""
    device = "cpu" if generator is None else generator.device
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=device)))
