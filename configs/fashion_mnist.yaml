# One-class Fashion-MNIST: one class is normal, and the other nine are anomalies.
# Needs Debian's dataset-fashion-mnist, or --data.root with the folder of the data set's four .gz files.
#   torch-mcde detect --config configs/fashion_mnist.yaml
seed_everything: 0
trainer:
  max_epochs: 11
  check_val_every_n_epoch: 11  # each validation fits the density anew
  default_root_dir: runs/fashion_mnist-fits
model:
  encoder: conv
  alarm_rate: 0.05
data:
  class_path: torch_mcde.lightning.FashionMNISTDataModule
  init_args:
    normal: 0
