"""`update`: new rows count at once, the rest lags by its rule, and eval mode is exact."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

from tests import reference
from tests.density.test_quick import Operators
from tests.samples import cloud
from torch_mcde import MCDEDensity


def lagging(**options):
    """A store of 100 rows, of which the last 30 came after its fit, and lie elsewhere."""
    x = torch.cat([cloud(100, 2), cloud(30, 2) * 2 + 3])
    density = MCDEDensity(bandwidth=0.5, **options).fit(x[:100])
    for batch in x[100:].split(10):
        density(batch)
        density.update(batch, capacity=100)
    return density, x[30:]


@pytest.mark.parametrize("kernel", ["gaussian", "exponential"])
def test_new_rows_count_at_once_in_the_old_coordinates(kernel):
    density, x = lagging(sharpness=1, kernel=kernel, preprocess="standardize")
    assert torch.equal(density.points, x)
    scale = density.frame.scale
    assert not torch.allclose(scale, x.std(0), rtol=0.05)
    same = MCDEDensity(bandwidth=0.5, sharpness=1, kernel=kernel, preprocess="none").fit(x / scale)
    assert_close(density(x), same(x / scale) - scale.log().sum())


def reloaded(density):
    other = MCDEDensity()
    other.load_state_dict(density.state_dict())
    return other


@pytest.mark.parametrize("settle", [nn.Module.eval, reloaded, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_eval_mode_and_whatever_is_saved_are_exact(settle):
    density, x = lagging(sharpness=2)
    wanted = MCDEDensity(bandwidth=0.5, sharpness=2).fit(x)
    assert not torch.allclose(density(x), wanted(x), atol=0.01)
    assert_close(settle(density)(x), wanted(x))


def test_the_preprocessing_catches_up_when_half_of_the_store_is_new():
    density, _ = lagging(sharpness=1, preprocess="standardize")
    center = density.frame.center
    assert density.update(cloud(19, 2), capacity=100).frame.center is center
    density.update(cloud(1, 2), capacity=100)
    assert_close(density.frame.center, density.points.mean(0))


def test_a_lagging_normaliser_is_near_for_rows_of_the_same_kind():
    density = MCDEDensity(sharpness=2).fit(torch.randn(400, 2))
    for batch in torch.randn(7, 50, 2):
        density.update(batch, capacity=400)
    assert reference.mass(density, [-6, -6], [6, 6], 100) == pytest.approx(1, abs=0.05)


def test_a_column_that_comes_alive_is_noticed_at_once():
    x = torch.randn(200, 3) * torch.tensor([1.0, 1, 0])
    batch = torch.randn(10, 3)
    assert MCDEDensity().update(x).update(batch)(batch).min() > -20


def test_an_update_touches_only_its_batch_and_draws_no_samples():
    density = MCDEDensity(sharpness=2).fit(torch.randn(1000, 4))
    batch = torch.randn(8, 4, requires_grad=True)
    for _ in range(2):
        density(batch).sum().backward()
        density.update(batch, capacity=1000)
    density(batch).sum().backward()
    with Operators() as updating:
        density.update(batch)
    with Operators() as querying:
        density(batch).sum().backward()
    assert updating.largest_result < 200
    assert querying.largest_result == 8 * 1000


def test_a_backward_pass_may_follow_an_update():
    density, _ = lagging(sharpness=2)
    q = cloud(5, 2).requires_grad_()
    wanted = torch.autograd.grad(density(q).sum(), [q, density.log_bandwidth])
    loss = density(q).sum()
    for batch in cloud(100, 2).split(10):
        density.update(batch)
    assert_close(torch.autograd.grad(loss, [q, density.log_bandwidth]), wanted)


def test_rows_outside_the_bounds_are_refused_and_change_nothing():
    x = torch.rand(100, 1)
    density = MCDEDensity(bounds=[(0, 1)]).update(x)
    with pytest.raises(ValueError, match="outside the bounds"):
        density.update(torch.tensor([[2.0]]))
    assert torch.equal(density.points, x)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(3, 2)
        self.density = MCDEDensity(per_dimension=True)

    def forward(self, x):
        z = self.encoder(x)
        return self.density.update(z, capacity=100)(z)


@pytest.mark.parametrize("options", [{}, {"use_buffers": True, "multi_avg_fn": get_ema_multi_avg_fn(0.5)}])
@pytest.mark.parametrize("steps_before", [0, 1])
def test_an_averaged_model_has_the_live_store_and_the_averaged_parameters(options, steps_before):
    model = Model()
    for _ in range(steps_before):
        model(torch.randn(20, 3))
    averaged = AveragedModel(model, **options)
    bandwidths = []
    for batch in torch.randn(7, 20, 3):
        model(batch)
        model.density.log_bandwidth.data += 0.05
        bandwidths.append(model.density.log_bandwidth.detach().clone())
        averaged.update_parameters(model)

    shares = torch.tensor([1.0, 1, 2, 4, 8, 16, 32]) / 64 if options else torch.ones(7) / 7
    layer = averaged.module.density
    assert torch.equal(layer.points, model.density.points)
    assert_close(layer.log_bandwidth, shares @ torch.stack(bandwidths))
    averaged.eval()
    model.eval().density.log_bandwidth.data = layer.log_bandwidth.data
    assert_close(averaged(batch), model(batch))


def test_is_fitted():
    density = MCDEDensity().eval().update(torch.randn(10, 2))
    assert not density.is_fitted
    assert reloaded(density.train().update(torch.randn(10, 2))).is_fitted


def test_reading_an_average_does_not_change_it():
    live = MCDEDensity().update(torch.randn(64, 2))
    read, unread = (AveragedModel(live, multi_avg_fn=get_ema_multi_avg_fn(0.99)) for _ in range(2))
    for batch in torch.randn(20, 16, 2):
        live.update(batch)
        for averaged in (read, unread):
            averaged.update_parameters(live)
        read.eval()(batch)
    assert_close(read(batch), unread.eval()(batch))


@pytest.mark.parametrize("write", [torch.Tensor.copy_, lambda own, other: own.data.copy_(other)])
def test_buffers_that_are_overwritten_with_a_lagging_copys_give_its_density_and_then_the_exact_one(write):
    """As DDP does, and Lightning's weight averaging."""
    x = cloud(110, 3) * torch.tensor([1.0, 1, 0])
    source = MCDEDensity(bandwidth=0.5).update(x[:100]).update(x[100:], capacity=100)
    target = MCDEDensity(bandwidth=0.5).update(cloud(100, 3) + 1)
    for own, other in zip(target.buffers(), source.buffers(), strict=True):
        write(own, other)
    assert_close(target(x), source(x))
    assert_close(target.eval()(x), MCDEDensity(bandwidth=0.5, sharpness=1).fit(x[10:])(x))


def test_catching_up_leaves_trained_points_with_their_optimiser():
    density, _ = lagging(sharpness=1)
    points = density.points.requires_grad_()
    density.state_dict()
    assert density.points is points


def test_the_batch_that_makes_all_rows_identical_is_refused():
    density = MCDEDensity().update(torch.randn(50, 2), capacity=50)
    for _ in range(4):
        density.update(torch.zeros(10, 2))
    with pytest.raises(ValueError, match="identical"):
        density.update(torch.zeros(10, 2))
    assert density.eval()(torch.zeros(2)).isfinite()


def test_transforms_see_the_same_lagging_normaliser_and_refuse_an_update():
    density, x = lagging(sharpness=2)

    def mean_log_prob(log_bandwidth):
        return torch.func.functional_call(density, {"log_bandwidth": log_bandwidth}, (x,)).mean()

    [wanted] = torch.autograd.grad(density(x).mean(), density.log_bandwidth)
    assert_close(torch.func.grad(mean_log_prob)(density.log_bandwidth.detach()), wanted)
    with pytest.raises(RuntimeError, match="outside the transform"):
        torch.func.grad(lambda x: density.update(x)(x).sum())(x)
    assert torch.equal(density.points, x)
