"""``AveragedModel`` around a density, a scorer and a detector. `test_stream` has it around a growing store."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.lightning.runs import trainer
from torch_mcde import MCDEDensity, OutlierScorer
from torch_mcde.lightning import LatentAnomalyDetector

# The shares of three steps in the average.
AVERAGES = {"swa": (None, [1 / 3, 1 / 3, 1 / 3]), "ema": (get_ema_multi_avg_fn(0.5), [0.25, 0.25, 0.5])}


def density(x):
    model = MCDEDensity().fit(x)
    return model, "log_bandwidth"


def scorer(x):
    model = OutlierScorer(alarm_rate=0.1).fit(x)
    return model, "density.log_bandwidth"


def detector(x):
    model = LatentAnomalyDetector("mlp", latent_dim=2, alarm_rate=0.1)
    trainer(max_epochs=1).fit(model, DataLoader(x, batch_size=40))
    return model, next(name for name, _ in model.named_parameters() if name.startswith("encoder"))


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("build", [density, scorer, detector])
def test_an_average_scores_as_the_model_with_the_averaged_parameter(build, average, use_buffers):
    x = torch.randn(80, 3)
    model, name = build(x)
    function, shares = AVERAGES[average]
    averaged = AveragedModel(model, multi_avg_fn=function, use_buffers=use_buffers)
    parameter = model.get_parameter(name).detach()
    mean = torch.zeros_like(parameter)
    for share in shares:
        mean += share * parameter.add_(0.05)
        averaged.update_parameters(model)

    assert_close(averaged.module.get_parameter(name), mean)
    parameter.copy_(mean)
    assert_close(averaged.eval()(x + 0.3), model.eval()(x + 0.3), rtol=1e-4, atol=1e-4)


class Subclass(AveragedModel):
    def __init__(self, model):
        super().__init__(model, use_buffers=True)


@pytest.mark.parametrize("duplicate", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", [AveragedModel, Subclass])
def test_subclasses_and_copies_follow_a_growing_store(kind, duplicate):
    model = nn.Sequential(nn.Identity(), MCDEDensity())
    averaged = duplicate(kind(model))
    for batch in torch.randn(3, 20, 2):
        model[1].update(batch)
        averaged.update_parameters(model)
    assert torch.equal(averaged.module[1].points, model[1].points)


def test_an_average_of_another_model_is_left_alone():
    copy.deepcopy(MCDEDensity())
    assert "update_parameters" not in vars(AveragedModel(nn.Linear(2, 2)))
