"""Score matching learns a bandwidth from the derivatives of the log density, in which the normaliser cancels."""

import torch
from torch import Tensor
from torch.func import grad, hessian, vmap

from torch_mcde import MCDEDensity

torch.manual_seed(0)
x, held_out, fresh = torch.randn(3, 400, 2)
density = MCDEDensity(bandwidth=0.15, sharpness=1).fit(x)
score = vmap(grad(density))  # the gradient of log f at each row


def loss(q: Tensor) -> Tensor:
    """Return Hyvärinen's loss, which is half the score's mean squared error but for a constant."""
    laplacian = vmap(hessian(density))(q).diagonal(dim1=1, dim2=2).sum(1)
    return (score(q).square().sum(1) / 2 + laplacian).mean()


def error() -> float:
    return (score(fresh) + fresh).square().sum(1).mean().item()  # the standard normal's score is -x


before = error()
optimizer = torch.optim.Adam([density.log_bandwidth], lr=0.1)
for _ in range(30):
    optimizer.zero_grad()
    loss(held_out[torch.randint(len(held_out), (64,))]).backward()
    optimizer.step()
print(f"Bandwidth 0.15 became {density.bandwidth.item():.2f}, and the score's error {before:.1f} became {error():.2f}")
