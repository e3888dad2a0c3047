"""A guard on a classifier's features flags the digits that it was never taught."""

from collections import OrderedDict

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_mcde import Guard

torch.manual_seed(0)
pixels, digit = (torch.tensor(part) for part in load_digits(return_X_y=True))
pixels, known = pixels.float() / 16, digit < 7
train = known & (torch.rand(len(digit)) < 0.6)

model = nn.Sequential(OrderedDict(hidden=nn.Linear(64, 128), features=nn.GELU(), head=nn.Linear(128, 7)))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for _ in range(200):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(pixels[train]), digit[train]).backward()
    optimizer.step()

guard = Guard(model, "features").fit(DataLoader(TensorDataset(pixels[train], digit[train]), batch_size=128))
with torch.no_grad():
    result = guard(pixels[~train])
doubt = 1 - result["output"].softmax(1).amax(1)
print(f"AUROC of the softmax: {roc_auc_score(~known[~train], doubt):.3f}")
print(f"AUROC of the guard: {roc_auc_score(~known[~train], result['score']):.3f}")
