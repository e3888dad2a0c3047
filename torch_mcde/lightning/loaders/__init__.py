"""Reading a user's loaders and batches.

- `unpacking` finds the rows, the labels and the ids in a batch.
- `training_rows` reads the training loader's rows as the training step sees them, with the other four.
- `sources` reads a loader again, by index or as a stream, and `samplers` says which indices it draws.
- `limits` says how far an epoch goes, and `batch_hooks` runs Lightning's batch hooks.
"""
