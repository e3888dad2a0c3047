"""Why a detector of rows finds some of them odd."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_mcde.encoders import Autoencoder
from torch_mcde.encoders.encoding import residuals, without_residuals
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.columns import Column
from torch_mcde.outliers.explanations import PEERS, Explanation, oddest_columns

_IMAGE_BATCH_SIZE = 16


@dataclass(frozen=True)
class Explainer:
    """Compares rows with their normal neighbours.

    With an autoencoder, a row is compared with what the neighbours' latents decode to. Its own latents would not do:
    an autoencoder learns to reconstruct the anomalies that it trains on.
    """

    encoder: nn.Module
    scorer: OutlierScorer
    encode: Callable[[Tensor], Tensor]  # from rows to latents

    @property
    def has_latents(self) -> bool:
        """Whether the scorer sees anything other than the rows themselves."""
        return not isinstance(self.encoder, nn.Identity)

    @property
    def can_name_columns(self) -> bool:
        """Nothing leads from a frozen encoder's latents back to the columns."""
        return isinstance(self.encoder, Autoencoder | nn.Identity)

    @torch.no_grad()
    def explain(self, x: Tensor, columns: list[Column], count: int) -> list[Explanation]:
        """Return the nearest normal rows of each row, and the `count` oddest of these columns, which may be none."""
        x = x.to(self.scorer.row_scores.device)
        if columns and not self.has_latents:
            return self.scorer.explain_columns(x, columns, count, neighbors=PEERS)

        latents = self.encode(x)
        whole_row = [Column("latents", 0, latents.shape[1])]
        neighbors = [why.neighbors for why in self.scorer.explain_columns(latents, whole_row, 1, neighbors=PEERS)]
        if not columns or not isinstance(self.encoder, Autoencoder):
            return [Explanation([], [], rows) for rows in neighbors]
        differences = residuals(self.encoder, x, self.scorer.expected_rows(latents))
        expected = without_residuals(self.encoder, x, differences)
        oddest = oddest_columns(differences, expected, columns, count)
        return [Explanation(*found, rows) for found, rows in zip(oddest, neighbors, strict=True)]

    @torch.no_grad()
    def error_maps(self, images: Tensor) -> np.ndarray | None:
        """Return `(N, H, W)`, how far each image is from what is expected of it, if there is a decoder."""
        if not isinstance(self.encoder, Autoencoder):
            return None
        maps = []
        for batch in images.split(_IMAGE_BATCH_SIZE):
            x = batch.to(self.scorer.row_scores.device)
            expected_latents = self.scorer.expected_rows(self.encode(x))
            maps.append(residuals(self.encoder, x, expected_latents).abs().mean(1).cpu())
        return torch.cat(maps).numpy()

    def stored_rows(self) -> tuple[list[int], Tensor] | None:
        """Return the indices and the values of the stored training rows, unless only latents or scaled rows are."""
        if self.has_latents or self.scorer.scales_rows:
            return None
        return self.scorer.stored_rows.tolist(), self.scorer.density.points.detach().cpu()
