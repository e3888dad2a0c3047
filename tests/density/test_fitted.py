"""The fitted density is immutable, and the module takes a new one when its tensors change."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests import reference
from tests.samples import cloud
from torch_mcde import MCDEDensity, OutlierScorer


def plain_kde(x):
    return MCDEDensity(bandwidth=2.0, sharpness=1, preprocess="none").fit(x)


def brute_force(density, q):
    log_sums = reference.log_kernel(q, density.points, density.bandwidth.detach()).logsumexp(1)
    return log_sums - torch.log(len(density.points) * 2 * torch.pi * density.bandwidth.detach() ** 2)


CHANGES = {
    "one point in place": lambda density: density.points[7].add_(3),
    "a new tensor": lambda density: setattr(density, "points", density.points + 1),
    "new data": lambda density: setattr(density.points, "data", density.points * 2),
    "all points through data": lambda density: density.points.data.mul_(2),
    "the bandwidth through data": lambda density: density.log_bandwidth.data.add_(0.5),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("change", CHANGES)
def test_the_module_follows_a_change_and_its_old_view_does_not(change, mode):
    x, q = cloud(50, 2), cloud(6, 2)
    with mode():
        density = copy.deepcopy(plain_kde(x)).float().double()
        view, before = density.fitted_density(), density(q)
        from_view = view.log_prob(q)
        assert_close(from_view, before)
        CHANGES[change](density)
        assert_close(density(q), brute_force(density, q))
        assert not torch.allclose(density(q), before)
        assert torch.equal(view.log_prob(q), from_view)


@torch.no_grad()
def test_writing_the_same_values_keeps_the_view_and_the_calibration():
    scorer = OutlierScorer(novelty=True).fit(cloud(50, 2)).calibrate(cloud(200, 2))
    view, threshold = scorer.density.fitted_density(), scorer.threshold
    for buffer in scorer.buffers():  # as DDP does before each forward pass
        buffer.copy_(buffer.clone())
    assert scorer.density.fitted_density() is view
    assert scorer.threshold == threshold


class ReadsOf(TorchDispatchMode):
    """Records the operators that are given the whole of a tensor."""

    def __init__(self, tensor):
        super().__init__()
        self.tensor, self.operators = tensor, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        for argument in args:
            same_memory = isinstance(argument, torch.Tensor) and argument.data_ptr() == self.tensor.data_ptr()
            if same_memory and argument.numel() >= self.tensor.numel():
                self.operators.append(func)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("through_pickle", [False, True])
def test_a_warm_query_does_not_read_the_buffer_of_points(through_pickle):
    x = cloud(300, 2)
    scorer = OutlierScorer(novelty=True).fit(x)
    if through_pickle:
        scorer = pickle.loads(pickle.dumps(scorer))
    scorer(x[:3])
    with ReadsOf(scorer.density.points) as reads:
        scorer.predict(x[:3])
        scorer.density(x[:3])
    assert reads.operators == []


@pytest.mark.parametrize("kind", [MCDEDensity, OutlierScorer])
def test_a_state_whose_bandwidth_was_replaced_follows_it(kind):
    x = cloud(80, 2)
    trained = MCDEDensity().fit(x) if kind is MCDEDensity else OutlierScorer(method="global").fit(x)
    state = copy.deepcopy(trained.state_dict())
    [name] = [name for name in state if name.endswith("log_bandwidth")]
    state[name] += 0.4
    trained.get_parameter(name).data += 0.4
    edited = kind()
    edited.load_state_dict(state)
    assert_close(edited(x), trained(x))
    if kind is OutlierScorer:
        assert_close(edited.fitted_scores(), trained.fitted_scores())


def test_the_mean_of_two_states_gets_its_own_normaliser():
    x = cloud(80, 2)
    narrow, wide, wanted = (MCDEDensity(bandwidth=0.4, sharpness=2, n_samples=500).fit(x) for _ in range(3))
    wide.log_bandwidth.data += 1.5
    wanted.log_bandwidth.data += 0.75
    first, second = narrow.state_dict(), wide.state_dict()
    narrow.load_state_dict({k: (v + second[k]) / 2 if v.is_floating_point() else v for k, v in first.items()})
    assert_close(narrow(x), wanted(x))


def test_a_state_whose_points_were_replaced_follows_them():
    x = cloud(80, 2)
    density, edited = MCDEDensity(bandwidth=0.4, sharpness=2, n_samples=500).fit(x), MCDEDensity()
    edited.load_state_dict(density.state_dict() | {"points": 3 * x})
    density.points.mul_(3)
    assert_close(edited(x), density(x))


def test_a_calibrated_scorer_takes_a_state_that_is_copied_into_its_tensors():
    x, q = cloud(50, 2), cloud(9, 2)
    scorer, other = (OutlierScorer(MCDEDensity(bandwidth=0.5)).fit(rows).calibrate(cloud(200, 2)) for rows in (x, x**2))
    scorer(q)
    for own, others in zip(scorer.state_dict().values(), other.state_dict().values(), strict=True):
        own.copy_(others)
    assert_close(scorer.p_value(q), other.p_value(q))


def test_a_pickle_whose_tensors_are_filled_last_opens(tmp_path):
    scorer = OutlierScorer(method="global").fit(cloud(50, 2)).calibrate(cloud(200, 2))
    torch.save(scorer, tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    q = cloud(9, 2)
    assert torch.equal(torch.load(tmp_path / "old.pt", weights_only=False).p_value(q), scorer.p_value(q))


@pytest.mark.parametrize("change", [lambda d: d.points.mul_(3), lambda d: setattr(d, "kernel", "exponential")])
def test_an_export_never_takes_the_normaliser_of_another_density(change):
    x = cloud(60, 2)
    density = MCDEDensity(bandwidth=0.4, sharpness=2, n_samples=500).fit(x).eval()
    change(density)
    with pytest.raises(RuntimeError, match="eval"):
        torch.export.export(density, (x,), strict=False)
    wanted = density(x)
    assert_close(torch.export.export(density, (x,), strict=False).module()(x), wanted)


def test_a_calibrated_scorer_that_was_saved_out_of_date_still_says_so():
    scorer = OutlierScorer(novelty=True).fit(cloud(50, 2)).calibrate(cloud(200, 2))
    scorer.density.points[3] += 9
    loaded = OutlierScorer()
    loaded.load_state_dict(scorer.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(scorer))):
        with pytest.raises(RuntimeError, match="fit again"):
            other.predict()
