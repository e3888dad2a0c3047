"""Made-up photographs: a grainy surface, on which a defect is a small checkered square."""

import torch
from PIL import Image
from torch import nn

DEFECT = (slice(16, 24), slice(40, 48))  # its rows and columns


def surfaces(count, seed=0, size=(32, 64), defective=False):
    generator = torch.Generator().manual_seed(seed)
    images = 0.3 + 0.02 * torch.randn(count, 1, *size, generator=generator)
    if defective:
        checkers = (torch.arange(8)[:, None] // 2 + torch.arange(8) // 2) % 2
        images[:, :, *DEFECT] = checkers.float()
    return (255 * images).round().byte().expand(-1, 3, -1, -1)


def save_images(folder, images):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images):
        Image.fromarray(image.permute(1, 2, 0).numpy()).save(folder / f"{number:02}.png")


def own_backbone():
    torch.manual_seed(0)
    return nn.Conv2d(3, 12, kernel_size=8, stride=8)
