"""The coordinates."""

import pytest
import torch

from tests import reference
from tests.samples import box, cloud
from torch_mcde import MCDEDensity
from torch_mcde.core.preprocessing import fit_coordinates


def test_local_whitening_finds_thin_slanted_clusters():
    def draw(n):
        rows = torch.stack([torch.randn(n), torch.randint(5, (n,)) + 0.05 * torch.randn(n)], 1)
        return rows @ torch.tensor([[1.0, 1.4], [-1, 1.4]])

    x, fresh = draw(600), draw(1000)
    assert MCDEDensity(preprocess="local").fit(x)(fresh).mean() > MCDEDensity().fit(x)(fresh).mean() + 0.2


@pytest.mark.parametrize("preprocess", ["whiten", "standardize", "none", "robust", "shrunk", "local"])
def test_densities_are_in_the_users_units(preprocess):
    x = cloud(150, 2) * torch.tensor([1, 3])
    density = MCDEDensity(preprocess=preprocess, per_dimension=True).fit(x)
    assert reference.mass(density, *box(x, 4), 250) == pytest.approx(1, abs=0.02)


def test_a_densitys_frame_whitens_its_rows():
    x = torch.randn(200, 3, dtype=torch.float64) @ torch.randn(3, 3, dtype=torch.float64)
    z, _ = MCDEDensity(bandwidth="scott", sharpness=1).fit(x).frame(x)
    torch.testing.assert_close(z.T.cov(), torch.eye(3, dtype=torch.float64))


def test_few_rows_of_very_many_columns_are_only_standardised():
    x = torch.randn(5, 5000, dtype=torch.float64)
    coordinates = fit_coordinates(x, x.new_ones(5), "whiten", None, [])
    assert coordinates.rotation.numel() == 0
    torch.testing.assert_close(coordinates.log_det, -x.std(0).log().sum())
