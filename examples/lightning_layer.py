"""A density layer in a LightningModule of your own: a classifier that also says how familiar an input is."""

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_mcde import MCDEDensity


class Classifier(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 32))
        self.head = nn.Linear(32, 9)
        self.density = MCDEDensity().requires_grad_(False)  # its bandwidth follows a rule, not the optimiser

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits, and the log density of the features."""
        features = self.encoder(x)
        return self.head(features), self.density(features)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        x, labels = batch
        features = self.encoder(x)
        self.density.update(features, capacity=1024)
        return nn.functional.cross_entropy(self.head(features), labels)

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        if self.density.is_fitted:  # Lightning's sanity check comes before the first training step
            _, log_density = self(batch[0])
            self.log("val_nll", -log_density.mean())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([*self.encoder.parameters(), *self.head.parameters()], lr=1e-3)


seed_everything(0)
digits = load_digits()
pixels, labels = torch.tensor(digits.data, dtype=torch.float32) / 16, torch.tensor(digits.target)
is_known, is_training = labels < 9, torch.rand(len(labels)) < 0.7
training, validation = (
    TensorDataset(pixels[rows & is_known], labels[rows & is_known]) for rows in (is_training, ~is_training)
)

model = Classifier()
trainer = Trainer(max_epochs=10, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False)
trainer.fit(model, DataLoader(training, batch_size=64, shuffle=True), DataLoader(validation, batch_size=512))

with torch.no_grad():
    _, log_density = model.eval()(pixels[~is_training])
print(f"AUROC for the digit that it never saw: {roc_auc_score(~is_known[~is_training], -log_density):.3f}")
