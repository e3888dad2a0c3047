# scikit-learn's 8 x 8 digits, with one digit held out of training as the anomaly.
#   torch-mcde fit --config configs/digits.yaml
#   torch-mcde test --config configs/digits.yaml
seed_everything: 0
trainer:
  max_epochs: 57
  check_val_every_n_epoch: 57  # each validation fits the density anew
  default_root_dir: runs/digits-fits
model:
  encoder: conv
data:
  class_path: torch_mcde.lightning.DigitsDataModule
  init_args:
    anomaly: 0
