"""The detector with a backbone."""

import pickle

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.encoders.models import save_image_model
from tests.lightning.runs import QUIET, Stream, trainer
from tests.pictures import own_backbone, surfaces
from torch_mcde import NotFittedError, OutlierScorer
from torch_mcde.lightning import LatentAnomalyDetector

pytestmark = QUIET

TRAIN = surfaces(20)
NEW = torch.cat([surfaces(4, seed=1), surfaces(2, seed=2, defective=True)])
LABELS = torch.tensor([0, 0, 0, 0, 1, 1])


def fit(backbone, loader=None, run=None, **options):
    detector = LatentAnomalyDetector(backbone=backbone, alarm_rate=0.05, **options)
    (run or trainer()).fit(detector, DataLoader(TRAIN, batch_size=8, shuffle=True) if loader is None else loader)
    return detector


def test_a_map_points_at_the_defect_and_the_trainer_joins_maps_of_any_shape():
    detector = fit(own_backbone())
    result = detector.score(NEW)
    assert result["anomaly"][4:].all()
    assert result["map"][5].shape == (4, 8)
    assert divmod(int(result["map"][5].argmax()), 8) == (2, 5)
    assert detector.encode(NEW).shape == (6, 4, 8, 12)
    torch.testing.assert_close(detector(NEW / 255), result["score"])

    [metrics] = trainer().test(detector, DataLoader(TensorDataset(NEW, LABELS), batch_size=4), verbose=False)
    assert metrics["test_auroc"] == 1
    [joined] = trainer().predict(detector, DataLoader([NEW[0], surfaces(1, size=(80, 16))[0]]))
    assert [tuple(patch_scores.shape) for patch_scores in joined["map"]] == [(4, 8), (10, 2)]


def test_a_fitted_image_passes_the_backbone_once_and_never_vouches_for_itself():
    backbone = own_backbone()
    calls = []
    backbone.register_forward_hook(lambda *_: calls.append(1))
    train = torch.cat([TRAIN, NEW[5:]])
    detector = LatentAnomalyDetector(backbone=backbone, scorer=OutlierScorer(), alarm_rate=0.05)
    trainer().fit(detector, DataLoader(train, batch_size=8), DataLoader(train, batch_size=5))
    [own] = trainer().predict(detector, DataLoader(train, batch_size=8))
    assert own["anomaly"].nonzero().flatten().tolist() == [20]
    assert torch.equal(detector(train.flip(0)), own["score"].flip(0))
    assert len(calls) == len(train)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_a_stream_of_floats_fits_in_any_precision(precision):
    detector = fit(own_backbone(), DataLoader(Stream(TRAIN / 255), batch_size=8), trainer(precision=precision))
    assert detector.score(NEW / 255)["anomaly"][4:].all()
    assert torch.equal(detector(TRAIN / 255), detector.fitted_scores()["score"])


def test_a_checkpoint_holds_a_named_backbones_identity_and_a_modules_weights(tmp_path):
    save_image_model(tmp_path / "model")
    run = trainer()
    named = fit(tmp_path / "model", run=run, resolution=48, max_patches=100)
    run.save_checkpoint(tmp_path / "named.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "named.ckpt", weights_only=True)
    assert torch.equal(loaded(NEW), named(NEW))
    assert torch.equal(pickle.loads(pickle.dumps(named))(NEW), named(NEW))
    assert not any(key.startswith("encoder") for key in named.state_dict())
    save_image_model(tmp_path / "model", seed=1)
    with pytest.raises(ValueError, match="other weights"):
        LatentAnomalyDetector.load_from_checkpoint(tmp_path / "named.ckpt")(NEW)

    run = trainer()
    own = fit(own_backbone(), run=run)
    run.save_checkpoint(tmp_path / "own.ckpt")
    loaded = LatentAnomalyDetector.load_from_checkpoint(tmp_path / "own.ckpt", backbone=nn.Conv2d(3, 12, 8, 8))
    assert torch.equal(loaded(NEW), own(NEW))
    with pytest.raises(ValueError, match="backbone=module"):
        LatentAnomalyDetector.load_from_checkpoint(tmp_path / "own.ckpt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 64}, "need a backbone"),
        ({"backbone": "a", "encoder": "conv"}, "the encoder's place"),
        ({"backbone": "a", "resolution": 3}, "resolution must be"),
        ({"backbone": "a", "max_patches": "all"}, "max_patches must be"),
        ({"backbone": "a", "signal": "reconstruction"}, "needs an autoencoder"),
        ({"backbone": "a", "scorer": OutlierScorer(max_points=9)}, "max_patches in place of"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        LatentAnomalyDetector(**options)


def test_what_is_no_image_or_no_feature_map_is_refused():
    with pytest.raises(NotFittedError):
        LatentAnomalyDetector(backbone=own_backbone()).score(NEW)
    with pytest.raises(ValueError, match="must return a feature map"):
        fit(nn.Flatten())
    detector = fit(own_backbone())
    with pytest.raises(ValueError, match="takes images of shape"):
        detector(torch.rand(5, 7))
    with pytest.raises(ValueError, match="NaN"):
        detector(torch.full((1, 3, 8, 8), torch.nan))
