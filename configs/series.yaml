# Readings over time, each scored in its context. Run it from the project's folder.
# They are made up: four weeks of a boiler, by the hour, with a warm night and a stuck flow meter.
#   torch-mcde fit --config configs/series.yaml
#   torch-mcde fit --config configs/series.yaml --model.encoder mlp    # with an autoencoder of the windows
#   torch-mcde predict --config configs/series.yaml --out scores.csv
seed_everything: 0
trainer:
  default_root_dir: runs/series-fits
  max_epochs: 50
  check_val_every_n_epoch: 50 # each validation fits the series anew
model:
  encoder: none
  latent_dim: 16
  alarm_rate: 0.02
  scorer:
    class_path: torch_mcde.OutlierScorer
    init_args:
      novelty: false
data:
  class_path: torch_mcde.lightning.SeriesDataModule
  init_args:
    path: configs/data/boiler.csv
    time: time
    label: fault
