"""What a detector does with each kind of input. `base.Pipeline` is the interface, and a kind is one file.

- `rows` encodes each row, and scores its latents. `explaining` says why such a row is odd.
- `patches` scores images by the embeddings of their patches, from a backbone.
- `series` scores readings over time.
"""

from torch_mcde.lightning.pipelines.base import Layout, Outcome, Pipeline
from torch_mcde.lightning.pipelines.patches import PatchPipeline
from torch_mcde.lightning.pipelines.rows import RowPipeline
from torch_mcde.lightning.pipelines.series import SeriesPipeline

# A detector takes the first that serves it.
PIPELINES: dict[str, type[Pipeline]] = {kind.name: kind for kind in (SeriesPipeline, PatchPipeline, RowPipeline)}

__all__ = ["PIPELINES", "Layout", "Outcome", "Pipeline"]
