"""A density layer on a classifier's features flags the digits that it was never taught."""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

from torch_mcde import MCDEDensity

torch.manual_seed(0)
pixels, digit = (torch.tensor(part) for part in load_digits(return_X_y=True))
pixels, known = pixels.float() / 16, digit < 7
train = known & (torch.rand(len(digit)) < 0.6)

features = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 24))
head, density = nn.Linear(24, 7), MCDEDensity()
optimizer = torch.optim.Adam([*features.parameters(), *head.parameters()], lr=3e-3)
for _ in range(200):
    optimizer.zero_grad()
    nn.functional.cross_entropy(head(features(pixels[train])), digit[train]).backward()
    optimizer.step()

with torch.no_grad():
    density.fit(features(pixels[train]))
    familiarity = nn.Sequential(features, density)(pixels[~train])
    confidence = head(features(pixels[~train])).softmax(1).amax(1)
print(f"AUROC of the softmax: {roc_auc_score(known[~train], confidence):.3f}")
print(f"AUROC of the density: {roc_auc_score(known[~train], familiarity):.3f}")
