# Lines of text, embedded by a small Hugging Face model. Run it from the project's folder.
# Needs the pretrained extra, which scripts/run installs.
# The messages are made up; three of them are off the topic.
#   torch-mcde detect --config configs/text.yaml
seed_everything: 0
trainer:
  default_root_dir: runs/text-fits
model:
  encoder: none
  alarm_rate: 0.1
  scorer:
    class_path: torch_mcde.OutlierScorer
    init_args:
      novelty: false
      geometry: cosine
data:
  class_path: torch_mcde.lightning.TextDataModule
  init_args:
    path: configs/data/messages.txt
    model: sentence-transformers/all-MiniLM-L6-v2
