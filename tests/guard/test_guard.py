"""A guard on small models of each kind."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_mcde import Guard, NotFittedError, OutlierScorer


def cnn():
    layers = [nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(inplace=True), nn.Dropout2d()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3))


IMAGES = torch.rand(240, 1, 6, 6, generator=torch.Generator().manual_seed(0))
CLASSES = torch.arange(240) % 3
NEW = torch.cat([IMAGES[:3].flip(2), 9 * IMAGES[3:5] - 9])


def loader(*tensors):
    return DataLoader(TensorDataset(*tensors), batch_size=50)


@pytest.fixture
def guard():
    return Guard(cnn(), "3", alarm_rate=0.05).fit(loader(IMAGES, CLASSES))


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(20, 6)
        self.mix = nn.Linear(6, 6)

    def forward(self, input_ids, attention_mask=None, labels=None):
        assert labels is None
        return {"logits": self.mix(self.embedding(input_ids)).sum(1)}


def test_one_pass_gives_the_models_output_and_the_scorers_results(guard):
    calls = []
    guard.model.register_forward_hook(lambda *_: calls.append(1))
    result = guard(NEW)
    assert len(calls) == 1

    model = copy.deepcopy(guard.model).eval()
    scorer = OutlierScorer(method="neighbors", novelty=True, alarm_rate=0.05)
    scorer.fit(model[:4](IMAGES).mean((2, 3)), classes=CLASSES)
    assert_close(result, {"output": model(NEW), **scorer.score(model[:4](NEW).mean((2, 3)))}, rtol=1e-3, atol=1e-3)
    assert result["anomaly"][3:].all()
    assert result["output"].requires_grad
    assert guard.explain(IMAGES[:1])[0].nearest_class in (0, 1, 2)


def test_the_model_keeps_its_weights_modes_and_hooks_even_if_it_fails():
    model = cnn()
    model[3].eval()
    before = copy.deepcopy(model)
    guard = Guard(model, "2").fit(loader(IMAGES)).eval()
    guard(NEW)
    with pytest.raises(RuntimeError):
        guard(torch.rand(2, 5, 6, 6))
    assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert [part.training for part in model.modules()] == [part.training for part in before.modules()]
    assert not any(part._forward_hooks or part._forward_pre_hooks for part in model.modules())
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())


def test_features_are_taken_before_an_in_place_operation_and_from_either_side():
    model = nn.Sequential(nn.Linear(4, 5), nn.ReLU(inplace=True), nn.Linear(5, 2))
    x = torch.randn(7, 4)
    assert_close(Guard(model, "0").embed(x), model[0](x))
    assert_close(Guard(model, "2", side="input").embed(x), model[0](x).relu())


@pytest.mark.parametrize("pooling", ["mean", "first", "last"])
@pytest.mark.parametrize("side_of_padding", ["left", "right"])
def test_padding_does_not_count(pooling, side_of_padding):
    guard, ids = Guard(Text(), "mix", pooling=pooling), torch.randint(20, (3, 4))
    tokens = guard.model.mix(guard.model.embedding(ids))
    wanted = {"mean": tokens.mean(1), "first": tokens[:, 0], "last": tokens[:, -1]}[pooling]
    padding = (2, 0) if side_of_padding == "left" else (0, 2)
    padded, mask = (nn.functional.pad(x, padding) for x in (ids, torch.ones_like(ids)))
    for found in (guard.embed(ids), guard.embed(padded, mask), guard.embed(input_ids=padded, attention_mask=mask)):
        assert_close(found, wanted)


@pytest.mark.filterwarnings("ignore:.*nested.tensor")
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("layer", ["", "layers.0"])
def test_torchs_transformer_with_its_padding_mask(batch_first, layer):
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first), 2)
    guard, x = Guard(model, layer), torch.randn(5, 5, 8)
    arranged = (lambda x: x) if batch_first else (lambda x: x.transpose(0, 1))
    is_padding = (torch.arange(5) >= 3).expand(5, 5)
    assert_close(guard.embed(arranged(x), src_key_padding_mask=is_padding), guard.embed(arranged(x[:, :3])))


def test_channels_of_one_dimensional_and_of_channels_last_maps():
    model, x = nn.Sequential(nn.Conv1d(2, 5, 3), nn.ReLU()), torch.randn(4, 2, 9)
    assert_close(Guard(model, "1").embed(x), model(x).mean(2))
    model, x = nn.Sequential(nn.Linear(2, 5)), torch.randn(4, 3, 3, 2)
    assert_close(Guard(model, "0", feature_dim=-1).embed(x), model(x).mean((1, 2)))


def test_every_form_of_batch_gives_the_same_guard():
    model, ids = Text(), torch.randint(20, (60, 5))
    mask, y = (torch.arange(5) < torch.randint(2, 6, (60, 1))).long(), torch.arange(60) % 2
    named = {"input_ids": ids, "attention_mask": mask}
    forms = [(ids, mask, y), named | {"labels": y, "id": list(map(str, range(60)))}, (named, y)]
    first, *others = [Guard(model, "mix").fit([batch]).scorer for batch in forms]
    assert first.class_names == [0, 1]
    for other in others:
        assert_close(other.fitted_scores(), first.fitted_scores())


@pytest.mark.parametrize("labels", [torch.arange(240), torch.rand(240), torch.zeros(240, 6, 6, dtype=torch.int64)])
def test_ids_targets_and_masks_are_no_classes(labels):
    assert Guard(cnn(), "3").fit(loader(IMAGES, labels)).scorer.class_names == []


def test_calibrate_sets_the_rate(guard):
    wider = 2 * torch.rand(600, 1, 6, 6) - 0.5
    assert guard.score(wider[300:])["anomaly"].float().mean() > 0.5
    assert 0.01 < guard.calibrate(loader(wider[:300])).score(wider[300:])["anomaly"].float().mean() < 0.1


def test_it_is_saved_and_converted_like_a_scorer(guard):
    loaded = Guard(cnn(), "0")
    loaded.load_state_dict(guard.state_dict())
    for other in (loaded, copy.deepcopy(guard), pickle.loads(pickle.dumps(guard))):
        assert_close(other(NEW), guard(NEW))
    half = copy.deepcopy(guard).bfloat16()
    assert half.scorer.density.points.dtype == torch.float32
    assert half(NEW.bfloat16())["anomaly"][3:].all()


def test_a_model_that_trains_on_is_noticed(guard):
    guard(NEW)
    with torch.no_grad():
        guard.model[0].weight += 0.1
    with pytest.warns(UserWarning, match="weights have changed"):
        guard(NEW)


def test_threads_get_their_own_features(guard):
    guard.model.eval()
    batches = list(IMAGES.flip(3).split(8))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(guard.score, batches))
    assert_close(found, [guard.score(batch) for batch in batches])


def test_it_compiles(guard):
    compiled = torch.compile(guard, backend="aot_eager")
    for x in (NEW, NEW.flip(0), NEW[:2]):
        assert_close(compiled(x), guard(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_it_exports(guard):
    rows = torch.export.Dim("rows", max=2**31)
    program = torch.export.export(guard.eval(), (NEW[:2],), dynamic_shapes=(({0: rows},),), strict=False)
    wanted = guard(NEW)
    assert_close(program.module()(NEW), wanted, rtol=1e-3, atol=1e-3)
    onnx = torch.onnx.export(program, dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(onnx.SerializeToString())
    found = session.run(None, {session.get_inputs()[0].name: NEW.numpy()})
    assert_close([torch.tensor(part) for part in found], list(wanted.values()), rtol=1e-3, atol=1e-3)


def test_failures_name_their_cause():
    with pytest.raises(ValueError, match=r"no layer 'mixx'.*'mix'"):
        Guard(Text(), "mixx")
    with pytest.raises(NotFittedError, match="Guard"):
        Guard(cnn(), "3")(NEW)
    with pytest.raises(ValueError, match="no batches"):
        Guard(cnn(), "3").fit([])
    with pytest.raises(ValueError, match="use_classes=True needs"):
        Guard(cnn(), "3").fit(loader(IMAGES), use_classes=True)
    with pytest.raises(ValueError, match="ran 2 times"):
        Guard(nn.Sequential(*[nn.ReLU()] * 2), "0").embed(NEW)
    with pytest.raises(ValueError, match="first dimension is the batch"):
        Guard(nn.Sequential(nn.Flatten(0, 2)), "0").embed(NEW)
    with pytest.raises(ValueError, match=r"floats, not torch\.int64"):
        Guard(Text(), "embedding", side="input").embed(torch.ones(2, 3, dtype=torch.int64))
    with pytest.raises(ValueError, match="a batch has the keys"):
        Guard(cnn(), "3").fit([{"left": NEW, "right": NEW}])


class Wrapper(Text):
    def forward(self, input_ids, **options):
        return super().forward(input_ids, **options)


class OfTokens(Text):
    def forward(self, tokens):
        return super().forward(**tokens)


def test_a_mask_counts_that_the_model_has_no_name_for():
    ids, mask = torch.randint(20, (7, 5)), (torch.arange(5) < 3).long().expand(7, 5)
    tokens = {"input_ids": ids, "attention_mask": mask}
    guard = Guard(Wrapper(), "mix")
    assert_close(guard.embed_batches([tokens | {"index": torch.arange(7)}]).rows, guard.embed(ids[:, :3]))
    guard = Guard(OfTokens(), "mix")
    assert_close(guard.embed(tokens=tokens), guard.embed({"input_ids": ids[:, :3]}))


def test_the_features_go_to_the_scorer_if_the_model_is_on_another_device(guard, monkeypatch):
    guard.scorer.to("meta")
    devices = []
    for name in ("score", "explain", "calibrate"):
        monkeypatch.setattr(guard.scorer, name, lambda rows: devices.append(rows.device.type) or {})
    guard(NEW)
    guard.score(NEW)
    guard.explain(NEW)
    guard.calibrate([NEW])
    assert devices == ["meta"] * 4


def test_a_samplers_repeats_count_once_and_neighbours_keep_their_places():
    model = cnn()
    plain = Guard(model, "3", alarm_rate=0.05).fit([IMAGES])
    repeated = torch.cat([IMAGES, IMAGES.flip(0)])
    twice = Guard(model, "3", alarm_rate=0.05).fit([repeated])
    assert_close(twice.threshold, plain.threshold, rtol=0.02, atol=0)
    [why], [wanted] = twice.explain(NEW[:1]), plain.explain(NEW[:1])
    assert_close(repeated[why.neighbors], IMAGES[wanted.neighbors])


def test_where_the_batch_may_be_second_it_must_be_said():
    model, x = nn.TransformerEncoderLayer(8, 2, 16).eval(), torch.randn(5, 7, 8)
    with pytest.raises(ValueError, match="batch_dim"):
        Guard(model, "norm2").embed(x)
    assert_close(Guard(model, "norm2", batch_dim=1).embed(x), model(x).mean(0))


def test_a_tuples_mask_finds_a_later_argument_and_its_classes_come_after_it():
    class Decoder(Text):
        def forward(self, input_ids, cache=None, attention_mask=None):
            assert cache is None
            return super().forward(input_ids)

    model, ids, y = Decoder(), torch.randint(20, (60, 5)), torch.arange(60) % 2
    mask = (torch.arange(5) < torch.randint(3, 6, (60, 1))).long()
    by_tuple = Guard(model, "mix").fit([(ids, mask, torch.zeros_like(ids), y)])
    by_name = Guard(model, "mix").fit([{"input_ids": ids, "attention_mask": mask, "y": y}])
    assert_close(by_tuple.scorer.fitted_scores(), by_name.scorer.fitted_scores())
