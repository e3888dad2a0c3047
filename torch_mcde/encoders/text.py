"""Embed texts with a Hugging Face model."""

import torch
from torch import Tensor

from torch_mcde.encoders.pretrained import Pretrained, load_pretrained
from torch_mcde.progress import with_progress

_NO_LIMIT = 1_000_000  # a tokenizer that knows no limit gives a larger number
_RESERVED_POSITIONS = 2  # RoBERTa's first are not for tokens


@torch.no_grad()
def embed_texts(texts: list[str], model: str | Pretrained, batch_size: int) -> Tensor:
    """Return the mean of each text's token embeddings in the model's last layer, `(N, D)`.

    Args:
        texts: The texts. Any that is too long for the model is truncated. Equal texts get equal embeddings.
        model: The model, or its name or folder.
        batch_size: The number of texts to embed at a time.
    """
    if isinstance(model, str):
        model = load_pretrained(model)
    network = model.network
    if network.main_input_name != "input_ids" or hasattr(network, "vision_model"):
        raise ValueError(f"{model.identity['name']} is no model for text. Choose a sentence model, or give no name.")
    if network.config.is_encoder_decoder:
        network = network.get_encoder()
    tokenizer = model.tokenizer()
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    max_length = tokenizer.model_max_length
    if max_length > _NO_LIMIT:
        max_length = getattr(network.config, "max_position_embeddings", _NO_LIMIT) - _RESERVED_POSITIONS

    distinct = sorted(dict.fromkeys(texts), key=len)  # a batch of like lengths needs little padding
    embeddings = []
    for start in with_progress(range(0, len(distinct), batch_size), "embedding", "batch"):
        batch = distinct[start : start + batch_size]
        tokens = tokenizer(batch, padding=True, truncation=True, max_length=max_length, return_tensors="pt")
        token_embeddings = network(**tokens).last_hidden_state
        mask = tokens["attention_mask"].unsqueeze(2)  # 0 for padding
        embeddings.append((token_embeddings * mask).sum(1) / mask.sum(1).clamp_min(1))
    places = {text: place for place, text in enumerate(distinct)}
    return torch.cat(embeddings)[[places[text] for text in texts]]
