"""Learn the bandwidth and the sharpness with Adam, from a poor start."""

import torch

from torch_mcde import MCDEDensity

torch.manual_seed(0)
x = torch.distributions.Chi2(5.0).sample((400, 2))

density = MCDEDensity(bandwidth=0.1).fit(x)
optimizer = torch.optim.Adam(density.parameters(), lr=0.05)
for step in range(120):
    optimizer.zero_grad()
    loss = density.nll()
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"step {step:2}: h = {density.bandwidth:.2f}, β = {density.sharpness:.2f}, loss = {loss:.3f}")

print(f"loss above that of fit(): {density.nll() - MCDEDensity().fit(x).nll():.3f}")
