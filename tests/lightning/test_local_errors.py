"""An autoencoder's largest local error, which finds what its mean error averages away."""

import pytest
import torch
from scipy.ndimage import uniform_filter
from sklearn.metrics import roc_auc_score

from tests.lightning.runs import QUIET, fit, trainer
from torch_mcde.encoders.encoding import encode, residuals

pytestmark = QUIET


def grainy(count):
    """The grain's strength varies, and with it the mean error."""
    return torch.rand(count, 1, 1, 1) + (0.05 + 0.02 * torch.rand(count, 1, 1, 1)) * torch.randn(count, 1, 32, 40)


@pytest.fixture(scope="module")
def detector():
    torch.manual_seed(0)
    return fit(grainy(160), "mlp", run=trainer(max_epochs=8))


def test_a_small_scratch_is_found(detector):
    x = grainy(60)
    x[30:, 0, 10:15, 20] += 0.3
    labels = torch.arange(60) >= 30
    result = detector.score(x)
    assert roc_auc_score(labels, result["reconstruction"]) < 0.8
    assert roc_auc_score(labels, result["score"]) > 0.93

    squares = residuals(detector.encoder, x).detach().square().double()[:, 0]
    expected = uniform_filter(squares, (1, 5, 5))[:, 2:-2, 2:-2].max((1, 2))
    assert encode(detector.encoder, x)["local_error"].tolist() == pytest.approx(expected, rel=1e-4)


def test_a_state_of_the_first_release_keeps_scoring_without_it(detector):
    state = detector.state_dict()
    reference = state["calibration.signals"][:, :2].clone()
    released = type(detector)(**detector.hparams)
    released.load_state_dict(state | {"calibration.signals": reference})

    result = released.score(grainy(20))
    signals = torch.stack([result["density"], result["reconstruction"].sqrt()], dim=1)
    linear = torch.cat([signals, torch.ones(20, 1)], dim=1).double()
    weights = torch.linalg.lstsq(linear, result["score"].double()[:, None]).solution
    torch.testing.assert_close((linear @ weights)[:, 0].float(), result["score"], atol=1e-3, rtol=1e-3)
