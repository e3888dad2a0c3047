"""Inputs that are too large."""

import pytest

from tests.tables.samples import CLEAN
from torch_mcde.tables.limits import LIMITS


@pytest.mark.parametrize("limit", LIMITS)
def test_limits(read, monkeypatch, limit):
    monkeypatch.setitem(LIMITS, limit, 8)
    with pytest.raises(ValueError, match=f"more than 8 {limit}"):
        read(CLEAN)
