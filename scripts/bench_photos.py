"""Measure the detector with a backbone, beside AnomalyDINO's recipe on the same pass through DINOv2-small.

python scripts/bench_photos.py sets SET [SET ...] [--cache FOLDER]   # each with train/good, test/good, test/defect
python scripts/bench_photos.py memory [--images 2000]                # torch-mcde detect on drawn plates
"""

import argparse
import io
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from common import print_header, print_row
from drawn_parts import draw_folders
from sklearn.metrics import roc_auc_score
from torch import Tensor

from torch_mcde.encoders.backbones import DEFAULT_RESOLUTION, PretrainedBackbone, as_float_images
from torch_mcde.encoders.pretrained import IMAGE_MODEL
from torch_mcde.outliers.calibration import Calibration
from torch_mcde.outliers.patches import PatchScorer, image_score
from torch_mcde.progress import with_progress
from torch_mcde.report.pixel_auroc import pixel_auroc
from torch_mcde.tables.masks import find_masks
from torch_mcde.tables.photographs import Photographs, find_photographs

ALARM_RATES = (0.01, 0.05, 0.1)
DEFECT_SHARE = 0.05  # of the training images, in the contaminated fit
PEER_BLOCK = 2048  # training patches in one product, which then stays in the cache
MEGAPIXEL = (1000, 1000)


@dataclass(frozen=True)
class Embedded:
    """The `(h, w, D)` patches of some images, each of length 1."""

    ours: list[Tensor]
    last_layer: list[Tensor]


def embed(images: Photographs, cache: Path | None) -> Embedded:
    """Run the backbone once on each image, and take the peer's layer from the same pass."""
    if cache is not None and cache.exists():
        return Embedded(*torch.load(cache, weights_only=True))
    backbone = PretrainedBackbone(IMAGE_MODEL, DEFAULT_RESOLUTION)
    outputs = []
    backbone.network.register_forward_hook(lambda _, __, output: outputs.append(output.last_hidden_state))
    ours, last_layer = [], []
    for place in with_progress(range(len(images)), "embedding", "image"):
        ours.append(backbone.patches(as_float_images(images[place])))
        tokens = outputs.pop()[0, 1:]
        last_layer.append(torch.nn.functional.normalize(tokens, dim=1).unflatten(0, ours[-1].shape[:2]))
    if cache is not None:
        cache.parent.mkdir(parents=True, exist_ok=True)
        torch.save([ours, last_layer], cache)
    return Embedded(ours, last_layer)


def peer_maps(train: list[Tensor], test: list[Tensor]) -> list[Tensor]:
    """Return each test patch's cosine distance to the nearest of all training patches."""
    blocks = torch.cat([patches.flatten(0, 1) for patches in train]).split(PEER_BLOCK)
    return [1 - torch.stack([(patches @ block.T).amax(2) for block in blocks]).amax(0) for patches in test]


def our_maps(train: list[Tensor], test: list[Tensor], *, novelty: bool) -> tuple[PatchScorer, list[Tensor]]:
    """Choose the coreset, score every training image for the calibration, and then score the test images."""
    scorer = PatchScorer(novelty=novelty).fit(enumerate(train))
    return scorer, [scorer.map_of(patches) for patches in test]


def image_scores(maps: list[Tensor]) -> Tensor:
    return torch.stack([image_score(patch_scores) for patch_scores in maps])


def image_auroc(maps: list[Tensor], labels: Tensor) -> str:
    return f"{roc_auc_score(labels, image_scores(maps)):.3f}"


def false_alarms(calibration: Calibration, scores: Tensor) -> str:
    counts = [int(calibration.flags(scores, rate).sum()) for rate in ALARM_RATES]
    return f"{', '.join(map(str, counts))} of {len(scores)}"


def saved_bytes(scorer: PatchScorer) -> int:
    file = io.BytesIO()
    torch.save(scorer.state_dict(), file)
    return file.tell()


def compare(folder: Path, cache: Path | None) -> None:
    test_images = find_photographs(folder / "test", label="folder")
    train = embed(find_photographs(folder / "train"), cache and cache / f"{folder.name}-train.pt")
    test = embed(test_images, cache and cache / f"{folder.name}-test.pt")
    labels = test_images.table.labels

    start = time.process_time()
    scorer, ours = our_maps(train.ours, test.ours, novelty=True)
    our_seconds = time.process_time() - start
    peers = peer_maps(train.last_layer, test.last_layer)
    peer_seconds = time.process_time() - start - our_seconds

    print_header(f"{folder.name}, on {torch.get_num_threads()} threads", ["", "Ours", "Peer", "Ratio"])
    print_row(["Image AUROC", image_auroc(ours, labels), image_auroc(peers, labels), ""])
    if (folder / "masks").is_dir():
        masks = find_masks(folder / "masks", test_images)
        aurocs = [
            pixel_auroc([maps[place].numpy() for place in masks.sizes], map(masks.read, masks.sizes))
            for maps in (ours, peers)
        ]
        print_row(["Pixel AUROC", *(f"{auroc:.3f}" for auroc in aurocs), ""])
    speedup = peer_seconds / our_seconds
    print_row(["CPU seconds after the backbone", f"{our_seconds:.1f}", f"{peer_seconds:.1f}", f"{speedup:.1f}"])
    our_size = saved_bytes(scorer)
    peer_size = sum(patches.nbytes for patches in train.last_layer)
    print_row(["Stored MB", f"{our_size / 1e6:.1f}", f"{peer_size / 1e6:.1f}", f"{peer_size / our_size:.1f}"])
    alarms = false_alarms(scorer.calibration(), image_scores(ours)[labels == 0])
    print_row([f"False alarms at the rates {ALARM_RATES}", alarms, "", ""])
    compare_contaminated(train, test, labels, peers)


def compare_contaminated(train: Embedded, test: Embedded, labels: Tensor, clean_peers: list[Tensor]) -> None:
    """Move some defects from the test images to the training images, and tell neither method."""
    count = round(len(train.ours) * DEFECT_SHARE / (1 - DEFECT_SHARE))
    moved = np.random.default_rng(0).choice(labels.nonzero().flatten(), count, replace=False).tolist()
    left = [place for place in range(len(labels)) if place not in moved]

    fitted = train.ours + [test.ours[place] for place in moved]
    scorer, ours = our_maps(fitted, [test.ours[place] for place in left], novelty=False)
    to_moved = peer_maps([test.last_layer[place] for place in moved], [test.last_layer[place] for place in left])
    peers = [clean_peers[place].minimum(distances) for place, distances in zip(left, to_moved, strict=True)]

    title = f"With {count} defects among {len(fitted)} training images"
    print_row([f"{title}: test AUROC", image_auroc(ours, labels[left]), image_auroc(peers, labels[left]), ""])
    is_moved = torch.arange(len(fitted)) >= len(train.ours)
    print_row([f"{title}: AUROC among those", image_auroc(scorer.fitted_maps(), is_moved), "", ""])


def memory(images: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        draw_folders(folder, MEGAPIXEL, train=images, good=0, each_defect=0)
        command = ["detect", str(folder / "train"), "--backbone", "--out", str(folder / "run")]
        subprocess.run([sys.executable, "-m", "torch_mcde", *command], check=True)
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        size = (folder / "run" / "model.ckpt").stat().st_size
    print_header("Images of a megapixel", ["Images", "Peak GB", "CPU minutes", "Checkpoint MB"])
    minutes = (usage.ru_utime + usage.ru_stime) / 60
    print_row([images, f"{usage.ru_maxrss * 1024 / 1e9:.2f}", f"{minutes:.0f}", f"{size / 1e6:.0f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tasks = parser.add_subparsers(dest="task", required=True)
    sets = tasks.add_parser("sets")
    sets.add_argument("folders", nargs="+", type=Path)
    sets.add_argument("--cache", type=Path, help="keep the embeddings here, for the next run")
    tasks.add_parser("memory").add_argument("--images", type=int, default=2000)
    args = parser.parse_args()
    if args.task == "memory":
        memory(args.images)
        return
    for folder in args.folders:
        compare(folder, args.cache)


if __name__ == "__main__":
    main()
