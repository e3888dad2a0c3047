"""The loops over pairs: a file or folder for each value of `backend`.

- `torch_tiles/`: `"torch"`, on any device.
- `keops/`: `"keops"`, for GPUs.
- `numba_simd/`: `"numba"`, for the CPU.

`locks` makes them safe to load and to compile from several threads, and to fork.

To add a back end:

1. Write a module here with the functions of `base.Backend`. `keops` is the shortest example.
2. In `choice`, add its name to `BackendName` and `MODULES`, and say when `"auto"` takes it, if ever.
3. Add its name to the `backend` fixture in `tests/reductions/conftest.py`, which checks it against brute force.

Precision, autograd and the exchange between processes are handled above, for all back ends alike.
"""
