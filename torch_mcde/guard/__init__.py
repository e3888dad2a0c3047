"""Out-of-distribution detection for a trained model.

- `module.Guard` is what users hold: the model, the name of one of its layers, and a scorer.
- `calls` turns a loader's batch into a call of the model, and finds its classes and its attention mask.
- `features` takes the layer's features from that call, and pools them into one row for each input.
"""

from torch_mcde.guard.module import Guard

__all__ = ["Guard"]
