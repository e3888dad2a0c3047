"""The paper's mathematics, on plain tensors: nothing here is a module, or is saved.

In the order in which a density uses them:

- `preprocessing` finds the `coordinates` in which distances are taken, with `whitening`, `bounds`, `categories`
  and `normal_scores`.
- `chain` has the weights and the stationary vector, and `walks` the transition matrix.
- `interpolation` extends the stationary vector to a function ``q`` on the whole space.
- `integration` normalises ``q`` and draws from it, by importance sampling from `proposals`.

Beyond the paper, `basins` finds clusters in the stationary vector, `mixture/` has kernels with local shapes, and
`ranges` serves both.

Throughout, ``x`` is in the user's units and ``z`` in the chain's coordinates; ``h`` is the bandwidth, ``w`` the
sample weights, N the number of points and D their dimension.
"""
