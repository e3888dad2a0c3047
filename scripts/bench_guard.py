"""What a `Guard` adds to a ResNet-50's forward pass.

    python scripts/bench_guard.py [--rows 50000] [--batch 32]

The time depends on neither the weights nor the stored values, so both are random. It needs the pretrained extra.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from common import print_header, print_row
from transformers import ResNetConfig, ResNetModel

from torch_mcde import Guard
from torch_mcde.guard.module import Embedded

CLASSES = 1000
REPEATS = 7


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--batch", type=int, default=32)
    args = parser.parse_args()
    torch.manual_seed(0)
    model = ResNetModel(ResNetConfig()).eval()
    images = torch.randn(args.batch, 3, 224, 224)
    guard = Guard(model, "pooler")
    features = guard.embed(images)
    rows = features.mean(0) + features.std(0) * torch.randn(args.rows, features.shape[1])
    fit = seconds(lambda: guard.fit_embedded(Embedded(rows, [row % CLASSES for row in range(args.rows)])))

    calls = {
        "model": lambda: model(images),
        "guard": lambda: guard(images),
        "scorer": lambda: guard.scorer.score(features),
    }
    rounds = [
        [seconds(call) for call in calls.values()] for _ in range(REPEATS)
    ]  # in turn, so that all meet the same load
    plain, guarded, scorer = (statistics.median(times) for times in zip(*rounds, strict=True))
    print_header(f"{torch.get_num_threads()} threads", ["Model, s", "Guard, s", "Ratio", "Scorer alone, s", "Fit, s"])
    print_row([f"{plain:.3f}", f"{guarded:.3f}", f"{guarded / plain:.3f}", f"{scorer:.3f}", f"{fit:.0f}"])


if __name__ == "__main__":
    main()
