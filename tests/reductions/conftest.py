import pytest


@pytest.fixture(params=["torch", "numba", "keops"])
def backend(request, device):
    if request.param == "numba" and device.type != "cpu":
        pytest.skip("Numba runs on the CPU alone")
    return request.param
