"""Brute force in float64, written from the paper's formulas and sharing no code with the package."""

import math

import torch

PROFILES = {
    "uniform": lambda u: torch.ones_like(u) + 0 * u,
    "triangular": lambda u: 1 - u,
    "epanechnikov": lambda u: 1 - u**2,
    "cosine": lambda u: torch.cos(math.pi / 2 * u),
    "biweight": lambda u: (1 - u**2) ** 2,
    "triweight": lambda u: (1 - u**2) ** 3,
}
KERNELS = ["gaussian", "exponential", *PROFILES]
NORMS = {"euclidean": 2, "manhattan": 1, "chebyshev": math.inf}
INTERPOLATIONS = ["smooth", "linear", "nearest", "kde"]


def log_kernel(x, y, h, kernel="gaussian", metric="euclidean"):
    u = torch.linalg.vector_norm((x.double()[:, None] - y.double()) / h, NORMS[metric], dim=-1)
    if kernel in PROFILES:
        return PROFILES[kernel](u.where(u < 1, 0.0)).log().where(u < 1, -math.inf)
    return -(u**2) / 2 if kernel == "gaussian" else -u


def log_weights(x, h, b=1.0, **options):
    """The matrix log W."""
    return log_kernel(x, x, h, **options) + (1 - b * torch.eye(len(x), dtype=torch.float64, device=x.device)).log()


def log_stationary(x, h, b=1.0, **options):
    return log_weights(x, h, b, **options).logsumexp(1).log_softmax(0)


def whiten(x):
    x = x.double() - x.double().mean(0)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(torch.atleast_2d(x.T.cov())), x.T, upper=False).T


def mass(density, low, high, steps):
    """The integral of a density over a box, by the midpoint rule."""
    axes = [a + (b - a) * (torch.arange(steps).double() + 0.5) / steps for a, b in zip(low, high, strict=True)]
    grid = torch.cartesian_prod(*axes).reshape(-1, len(low)).to(density.points)
    with torch.no_grad():
        return density(grid).double().exp().mean().item() * math.prod(b - a for a, b in zip(low, high, strict=True))
