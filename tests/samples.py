"""Made-up rows that many tests share."""

import torch


def cloud(n, dim, device="cpu", dtype=torch.float64):
    """Skewed, correlated rows, away from the origin and from unit scale."""
    x = torch.randn(n, dim, dtype=dtype)
    return ((x + 0.2 * x**2) @ (torch.eye(dim) + 0.4 * torch.ones(dim, dim).triu()).to(dtype) * 3 + 5).to(device)


def box(x, margin):
    return (x.amin(0) - margin * x.std(0)).tolist(), (x.amax(0) + margin * x.std(0)).tolist()
