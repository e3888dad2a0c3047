"""Weighs the members of a mixture by their likelihood on held-out rows (Smyth and Wolpert's stacking)."""

import numpy as np

FIRST_STEPS = 60  # of EM, from equal shares
STEPS_AFTER_DROP = 8
MIN_GAIN = 1.0  # nats over all rows, which is Akaike's price of a parameter
MIN_GAIN_A_ROW = 5e-3  # on many rows, a member that is merely significant is not worth its time


def stack(log_probs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the ``(H,)`` shares of members, from ``(N, H)`` log densities. One that gains too little gets none."""
    if not np.isfinite(log_probs).all():
        raise ValueError("The values of x span too many orders of magnitude. Drop the wild ones, or take logarithms.")
    n_rows, n_members = log_probs.shape
    weights = weights / weights.sum()
    densities = np.exp(np.maximum(log_probs - log_probs.max(1, keepdims=True), -300))
    price = max(MIN_GAIN / n_rows, MIN_GAIN_A_ROW)

    shares, _ = _expectation_maximization(densities, weights, np.full(n_members, 1 / n_members), FIRST_STEPS)
    kept = np.flatnonzero(shares > min(price, shares.max()) / 10)
    shares, likelihood = _expectation_maximization(densities[:, kept], weights, shares[kept], STEPS_AFTER_DROP)
    for member in kept[shares.argsort()][:-1]:  # the least first
        others = kept != member
        trial = _expectation_maximization(densities[:, kept[others]], weights, shares[others], STEPS_AFTER_DROP)
        if likelihood - trial[1] < price:
            kept = kept[others]
            shares, likelihood = trial

    all_shares = np.zeros(n_members)
    all_shares[kept] = shares
    return all_shares


def _expectation_maximization(
    densities: np.ndarray, weights: np.ndarray, shares: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    """Return better shares, which sum to one, and their mean log-likelihood."""
    for _ in range(steps):
        shares = np.maximum(shares * ((weights / (densities @ shares)) @ densities), 1e-100)
    return shares, float(weights @ np.log(densities @ shares))
