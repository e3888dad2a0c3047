"""Texts as rows."""

import pytest
import torch

from tests.encoders.models import WORDS, save_text_model
from torch_mcde.encoders.text import embed_texts


def test_a_text_is_the_mean_of_its_own_tokens_however_its_batch_is_padded(tmp_path):
    model = save_text_model(tmp_path / "model")
    network = pytest.importorskip("transformers").AutoModel.from_pretrained(model)
    texts = ["hot", "the pump runs hot", "pump runs"]
    for text, embedding in zip(texts, embed_texts(texts, model, batch_size=2), strict=True):
        tokens = torch.tensor([[WORDS.index(word) for word in ["[CLS]", *text.split(), "[SEP]"]]])
        torch.testing.assert_close(embedding, network(tokens).last_hidden_state[0].mean(0))
