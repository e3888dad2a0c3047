# A table whose rows may hold anomalies, scored on its own columns. Run it from the project's folder.
# The rows are made up: readings of 400 pumps, 12 of them faulty.
#   torch-mcde fit --config configs/table.yaml
#   torch-mcde predict --config configs/table.yaml --out scores.csv
seed_everything: 0
trainer:
  default_root_dir: runs/table-fits
model:
  encoder: none
  alarm_rate: 0.05
  scorer:
    class_path: torch_mcde.OutlierScorer
    init_args:
      novelty: false
data:
  class_path: torch_mcde.lightning.TableDataModule
  init_args:
    path: configs/data/pumps.csv
    label: fault
