"""Fit a density to two moons, and draw it beside its own samples."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import make_moons

from torch_mcde import MCDEDensity

torch.manual_seed(0)
x = torch.tensor(make_moons(1000, noise=0.1, random_state=0)[0], dtype=torch.float32)
density = MCDEDensity().fit(x)

u, v = torch.meshgrid(torch.linspace(-1.6, 2.6, 200), torch.linspace(-1.1, 1.6, 130), indexing="xy")
with torch.no_grad():
    values = density(torch.stack([u, v], dim=-1)).exp()

figure, axes = plt.subplots(1, 3, figsize=(11, 2.7), sharex=True, sharey=True, layout="constrained")
axes[0].scatter(*x.T, s=3)
axes[1].contourf(u, v, values, levels=20, cmap="magma")
axes[2].scatter(*density.sample(1000).T, s=3, color="C1")
for axis, title in zip(axes, ["data", "fitted density", "samples from it"], strict=True):
    axis.set(title=title, aspect="equal", xticks=[], yticks=[])
figure.savefig("density.png", dpi=90)
print(f"mass on the grid: {values.mean() * 4.2 * 2.7:.2f}")
