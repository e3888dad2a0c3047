"""A fitted detector, which tests copy before they change it."""

import pytest

from tests.lightning.runs import fit, sheet


@pytest.fixture(scope="package")
def fitted():
    return fit(sheet(200))
