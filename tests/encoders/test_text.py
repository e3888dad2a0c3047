"""Texts as rows."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from tests.encoders.models import WORDS, save_text_model
from torch_mcde.encoders.text import TextEncoder, embed_texts


def test_a_text_is_the_mean_of_its_own_tokens_however_its_batch_is_padded(tmp_path):
    model = save_text_model(tmp_path / "model")
    network = pytest.importorskip("transformers").AutoModel.from_pretrained(model)
    texts = ["hot", "the pump runs hot", "pump runs"]
    for text, embedding in zip(texts, embed_texts(texts, model, batch_size=2), strict=True):
        tokens = torch.tensor([[WORDS.index(word) for word in ["[CLS]", *text.split(), "[SEP]"]]])
        torch.testing.assert_close(embedding, network(tokens).last_hidden_state[0].mean(0))


def save_settings(model, files):
    for name, content in files.items():
        Path(model, name).parent.mkdir(exist_ok=True)
        Path(model, name).write_text(json.dumps(content))


def modules(*kinds):
    return [{"path": f"{at}_{kind}", "type": f"sentence_transformers.models.{kind}"} for at, kind in enumerate(kinds)]


def tokens_of(model, text):
    network = pytest.importorskip("transformers").AutoModel.from_pretrained(model)
    ids = torch.tensor([[WORDS.index(word) for word in ["[CLS]", *text.split(), "[SEP]"]]])
    return network(ids).last_hidden_state[0]


PROMPT = {"config_sentence_transformers.json": {"prompts": {"a": "hot ", "b": "the "}, "default_prompt_name": "b"}}


@pytest.mark.parametrize(
    ("pooling", "expected"),
    [
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, lambda x: x[0]),
        ({"pooling_mode_lasttoken": True}, lambda x: x[-1]),
        (
            {"pooling_mode_mean_tokens": True, "pooling_mode_max_tokens": True},
            lambda x: torch.cat([x.amax(0), x.mean(0)]),
        ),
        ({"pooling_mode_mean_sqrt_len_tokens": True}, lambda x: x.sum(0) / 2),
        ({"pooling_mode": "weightedmean"}, lambda x: torch.tensor([0.1, 0.2, 0.3, 0.4]) @ x),
        ({"pooling_mode": "mean", "include_prompt": False}, lambda x: x[2:].mean(0)),
    ],
)
def test_a_sentence_models_pooling_and_prefix(tmp_path, pooling, expected):
    model = save_text_model(tmp_path / "model")
    save_settings(model, {"modules.json": modules("Transformer", "Pooling"), "1_Pooling/config.json": pooling} | PROMPT)
    embeddings = embed_texts(["pump", "pump runs hot hot"], model, batch_size=2)
    torch.testing.assert_close(embeddings[0], expected(tokens_of(model, "the pump")))


def test_a_run_keeps_its_preprocessing_whatever_the_folder_says_later(tmp_path):
    model = save_text_model(tmp_path / "model")
    copy = str(shutil.copytree(model, tmp_path / "copy"))
    save_settings(model, {"sentence_bert_config.json": {"max_seq_length": 5}} | PROMPT)
    texts = ["pump runs hot", "pump runs"]
    fitted = TextEncoder(model)
    embeddings, is_cut = TextEncoder(copy, fitted.identity).embed(texts, 2)
    assert is_cut == [True, False]
    torch.testing.assert_close(embeddings, tokens_of(model, "the pump runs").mean(0).expand(2, -1))

    released = {"name": model, "revision": None, "weights": fitted.identity["loaded_weights"]}
    torch.testing.assert_close(TextEncoder(model, released).embed(texts, 2)[0][0], tokens_of(model, texts[0]).mean(0))
    with pytest.raises(ValueError, match="fitted with the prefix 'the '"):
        TextEncoder(model, fitted.identity, prefix="hot ")


def test_a_dense_layer_is_applied_and_an_unknown_module_is_refused(tmp_path):
    model = save_text_model(tmp_path / "model")
    dense = {"activation_function": "torch.nn.modules.activation.Tanh"}
    save_settings(model, {"modules.json": modules("Transformer", "Pooling", "Dense"), "2_Dense/config.json": dense})
    layer = torch.nn.ModuleDict({"linear": torch.nn.Linear(8, 3)})
    pytest.importorskip("safetensors.torch").save_file(layer.state_dict(), f"{model}/2_Dense/model.safetensors")
    encoder = TextEncoder(model)
    torch.testing.assert_close(encoder.embed(["hot"], 1)[0][0], layer.linear(tokens_of(model, "hot").mean(0)).tanh())

    shutil.rmtree(f"{model}/2_Dense")
    with pytest.raises(ValueError, match="lacks the 2_Dense"):
        TextEncoder(model, encoder.identity)
    save_settings(model, {"modules.json": modules("Transformer", "LSTM")})
    with pytest.raises(ValueError, match="LSTM, which is not supported"):
        TextEncoder(model)


def test_a_folder_without_its_tokenizer_is_refused(tmp_path):
    model = save_text_model(tmp_path / "model")
    for path in [*Path(model).glob("*token*"), Path(model, "vocab.txt")]:
        path.unlink()
    with pytest.raises((ValueError, OSError), match=r"has no tokenizer|cannot be loaded"):
        TextEncoder(model)
