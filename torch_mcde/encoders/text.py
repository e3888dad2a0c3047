"""Texts as rows, through a Hugging Face model."""

import torch
from torch import Tensor


@torch.no_grad()
def embed_texts(texts: list[str], model: str, batch_size: int) -> Tensor:
    """Return the mean of each text's token embeddings in the model's last layer, `(N, D)`.

    Args:
        texts: One that is longer than the model takes is cut short.
        model: The model's name or folder. Its weights must be safetensors, which hold no code.
        batch_size: The number of texts to embed at a time.
    """
    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError as error:
        raise ImportError("Text needs transformers: install torch-mcde with its [text] extra.") from error

    tokenizer = AutoTokenizer.from_pretrained(model)
    network = AutoModel.from_pretrained(model, use_safetensors=True)
    embeddings = []
    for start in range(0, len(texts), batch_size):
        batch = texts[start : start + batch_size]
        tokens = tokenizer(batch, padding=True, truncation=True, return_tensors="pt")
        token_embeddings = network(**tokens).last_hidden_state
        mask = tokens["attention_mask"].unsqueeze(2)  # 0 for padding
        embeddings.append((token_embeddings * mask).sum(1) / mask.sum(1))
    return torch.cat(embeddings)
