"""Tiny Hugging Face models with random weights, so that tests need no download."""

import pytest
import torch

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "pump", "runs", "hot"]


def save_text_model(folder):
    transformers = pytest.importorskip("transformers")
    folder.mkdir()
    (folder / "vocab.txt").write_text("\n".join(WORDS))
    config = transformers.BertConfig(
        vocab_size=len(WORDS), hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8
    )
    transformers.BertModel(config).save_pretrained(folder)
    transformers.BertTokenizer.from_pretrained(folder, model_max_length=16).save_pretrained(folder)
    return str(folder)


def save_image_model(folder, kind="dinov2", seed=0):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "patch_size": 8, "image_size": 32}
    if kind == "dinov2":
        model = transformers.Dinov2Model(transformers.Dinov2Config(**sizes, mlp_ratio=1))
    elif kind == "vit":  # a classifier, as on the hub, whose file has no pooler
        model = transformers.ViTForImageClassification(transformers.ViTConfig(**sizes, intermediate_size=16))
    else:
        config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4, 8, 12, 16], depths=[1, 1, 1, 1])
        model = transformers.ResNetModel(config)
    model.save_pretrained(folder)
    return str(folder)
