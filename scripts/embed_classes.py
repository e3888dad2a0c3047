"""Make the sets of many classes for `bench_embeddings.py`, with several models and several splits of the classes.

    python scripts/embed_classes.py --data DIR --out FOLDER [--only NAME ...]

DIR has clinc_texts.csv and cifar_images.npz; docs/benchmarks.md describes them. Fashion-MNIST is Debian's, and the
pretrained models come from Hugging Face. A set that FOLDER has already is not made again.
"""

import argparse
import functools
import gzip
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from transformers import AutoModel

from torch_mcde.encoders import ConvAutoencoder
from torch_mcde.encoders.text import embed_texts

FASHION = Path("/usr/share/datasets/fashion-mnist")
IMAGENET_MEAN = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1)
IMAGENET_STD = torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1)
BATCH = 128


class Split(NamedTuple):
    """Inputs and their classes. The test rows of a class that the training rows lack are the anomalies."""

    train: Any
    train_classes: np.ndarray
    test: Any
    test_classes: np.ndarray

    def without(self, unseen: np.ndarray) -> "Split":
        kept = ~np.isin(self.train_classes, unseen)
        return self._replace(train=self.train[kept], train_classes=self.train_classes[kept])

    def at_most(self, train: int, test: int) -> "Split":
        rng = np.random.default_rng(0)
        first, second = rng.permutation(len(self.train))[:train], rng.permutation(len(self.test))[:test]
        return Split(self.train[first], self.train_classes[first], self.test[second], self.test_classes[second])


Embedded = dict[str, np.ndarray]  # train and test and, from a classifier, its last layer's weight and bias


# The inputs


def clinc(data: Path, unseen: int, seed: int) -> Split:
    """The requests of CLINC150. Those out of scope are unseen, and so are some of the intents."""
    frame = pd.read_csv(data / "clinc_texts.csv")
    classes, _ = pd.factorize(frame["class"])
    texts, is_train = frame["text"].to_numpy(object), (frame["part"] == "train").to_numpy()
    split = Split(texts[is_train], classes[is_train], texts[~is_train], classes[~is_train])
    return split.without(np.random.default_rng(seed).permutation(np.unique(split.train_classes))[:unseen])


def cifar(data: Path) -> Split:
    with np.load(data / "cifar_images.npz") as archive:
        train, test = (torch.tensor(archive[part]).permute(0, 3, 1, 2) / 255 for part in ("train", "test"))
        return Split(train, archive["train_classes"], test, archive["test_classes"])


def fashion(unseen: list[int]) -> Split:
    def read(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((FASHION / name).read_bytes()), np.uint8, offset=header)

    parts = []
    for part in ("train", "t10k"):
        parts.append(torch.tensor(read(f"{part}-images-idx3-ubyte.gz", 16)).view(-1, 1, 28, 28) / 255)
        parts.append(read(f"{part}-labels-idx1-ubyte.gz", 8).astype(np.int64))
    return Split(*parts).without(np.array(unseen))


def digits(unseen: list[int]) -> Split:
    images, classes = load_digits(return_X_y=True)
    x = torch.tensor(images).float().view(-1, 1, 8, 8) / 16
    return Split(x[::2], classes[::2], x[1::2], classes[1::2]).without(np.array(unseen))


# The models


def by_text_model(name: str, split: Split) -> Embedded:
    embeddings = embed_texts([*split.train, *split.test], name, BATCH).numpy()
    return {"train": embeddings[: len(split.train)], "test": embeddings[len(split.train) :]}


def by_image_model(name: str, side: int, split: Split) -> Embedded:
    model = AutoModel.from_pretrained(name).eval()
    is_vit = model.config.model_type == "vit"  # its pooler is untrained, and it takes pixels from -1 to 1

    def embed(x: Tensor) -> Tensor:
        x = nn.functional.interpolate(x.expand(-1, 3, -1, -1), side, mode="bicubic")
        with torch.autocast("cpu", torch.bfloat16):
            if is_vit:
                return model(2 * x - 1, interpolate_pos_encoding=True).last_hidden_state[:, 0]
            return model((x - IMAGENET_MEAN) / IMAGENET_STD).pooler_output.flatten(1)

    return _embedded(embed, split)


def by_classifier(body: nn.Module, width: int, epochs: int, split: Split) -> Embedded:
    """Train a classifier on the seen classes, and take what goes into its last layer."""
    names, targets = np.unique(split.train_classes, return_inverse=True)
    head = nn.Linear(width, len(names))
    y = torch.tensor(targets)
    model = nn.Sequential(body, head)
    _train(model, lambda rows: nn.functional.cross_entropy(model(split.train[rows]), y[rows]), len(y), epochs)
    return _embedded(body, split) | {"weight": head.weight.detach().numpy(), "bias": head.bias.detach().numpy()}


def by_cnn(width: int, epochs: int, split: Split) -> Embedded:
    channels = [split.train.shape[1], 16, 32, width]
    blocks = [
        nn.Sequential(nn.Conv2d(before, after, 3, padding=1), nn.BatchNorm2d(after), nn.ReLU(), nn.MaxPool2d(2))
        for before, after in itertools.pairwise(channels)
    ]
    return by_classifier(nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten()), width, epochs, split)


def by_head(features: Embedded, width: int, split: Split) -> Embedded:
    """A hidden layer that is trained on a frozen model's embeddings."""
    train, test = (nn.functional.layer_norm(x, x.shape[1:]) for x in map(torch.tensor, features.values()))
    body = nn.Sequential(nn.Linear(train.shape[1], width), nn.ReLU())
    return by_classifier(body, width, 20, split._replace(train=train, test=test))


def by_autoencoder(latents: int, epochs: int, split: Split) -> Embedded:
    model = ConvAutoencoder(list(split.train.shape[1:]), latent_dim=latents)
    model.scaling.fit(split.train, [])
    _train(model, lambda rows: model.loss(split.train[rows])[0], len(split.train), epochs)
    return _embedded(model, split)


def _train(model: nn.Module, loss_of: Callable[[Tensor], Tensor], rows: int, epochs: int) -> None:
    batches = [batch for _ in range(epochs) for batch in torch.randperm(rows).split(64)]
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        loss_of(batch).backward()
        optimizer.step()
        schedule.step()
    model.eval()


@torch.no_grad()
def _embedded(embed: Callable[[Tensor], Tensor], split: Split) -> Embedded:
    parts = {"train": split.train, "test": split.test}
    return {name: torch.cat([embed(x).float() for x in rows.split(BATCH)]).numpy() for name, rows in parts.items()}


def recipes(data: Path) -> dict[str, tuple[Callable[[], Split], Callable[[Split], Embedded]]]:
    """Return, for each set, how to get its inputs and how to embed them."""
    text, image = (lambda *args, f=f: functools.partial(f, *args) for f in (by_text_model, by_image_model))
    distilbert = text("distilbert/distilbert-base-uncased")
    return {
        "clinc_e5": (lambda: clinc(data, 50, 1).at_most(5000, 2500), text("intfloat/e5-small-v2")),
        "clinc_distilbert": (lambda: clinc(data, 30, 2).at_most(4000, 2000), distilbert),
        "clinc_mpnet": (
            lambda: clinc(data, 110, 3).at_most(2500, 1500),
            text("sentence-transformers/all-mpnet-base-v2"),
        ),
        "clinc_head": (
            lambda: clinc(data, 75, 4).at_most(3500, 1500),
            lambda split: by_head(distilbert(split), 256, split),
        ),
        "cifar_resnet": (lambda: cifar(data), image("microsoft/resnet-50", 96)),
        "cifar_vit": (lambda: cifar(data).at_most(2400, 1200), image("google/vit-base-patch16-224", 80)),
        "cifar_cnn": (lambda: cifar(data), functools.partial(by_cnn, 128, 12)),
        "fashion_dino": (lambda: fashion([1, 4, 5]).at_most(4000, 2000), image("facebook/dinov2-small", 56)),
        "fashion_resnet": (lambda: fashion([0, 3, 7, 8]).at_most(3000, 1500), image("microsoft/resnet-50", 64)),
        "fashion_cnn": (lambda: fashion([2, 3, 9]).at_most(10000, 2500), functools.partial(by_cnn, 64, 4)),
        "fashion_autoencoder": (
            lambda: fashion([1, 6, 8]).at_most(6000, 2500),
            functools.partial(by_autoencoder, 32, 8),
        ),
        "digits_autoencoder": (lambda: digits([3, 4, 9]), functools.partial(by_autoencoder, 32, 60)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name, (inputs, embed) in recipes(args.data).items():
        path = args.out / f"{name}.npz"
        if path.exists() or (args.only and name not in args.only):
            continue
        torch.manual_seed(0)
        split = inputs()
        classes = {"train_classes": split.train_classes, "test_classes": split.test_classes}
        np.savez(path, **embed(split), **classes, test_labels=~np.isin(split.test_classes, split.train_classes))
        print(f"Saved {path}", flush=True)


if __name__ == "__main__":
    main()
