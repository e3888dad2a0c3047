# The manual. `scripts/docs` builds it, and `scripts/docs serve` shows it while you write.
site_name: torch_mcde
site_description: The Markov Chain Density Estimator for PyTorch
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Densities:
      - density.md
      - layer.md
      - adaptive.md
      - clusters.md
  - Anomaly detection:
      - anomalies.md
      - out_of_distribution.md
      - lightning.md
      - series.md
      - images.md
      - text.md
  - Without code:
      - command.md
      - report.md
      - files.md
  - Reference:
      - reference/density.md
      - reference/layer.md
      - reference/functional.md
      - reference/adaptive.md
      - reference/clusters.md
      - reference/outliers.md
      - reference/guard.md
      - reference/thresholds.md
      - reference/series.md
      - reference/lightning.md
      - reference/pretrained.md
      - reference/sklearn.md
      - reference/command.md
      - reference/report.md
      - reference/files.md
      - reference/tables.md
      - backends.md
      - examples.md # made by scripts/docs_hooks.py
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
  - Development:
      - Architecture: architecture.md
      - contributing.md

# The pages fetch nothing from other hosts. Web fonts, `repo_url` and Mermaid diagrams all would.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [manual.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: public # a module shows its `__all__`
            members_order: source
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 80
            show_root_heading: true
            show_symbol_type_heading: true
            show_bases: false
            show_source: false

hooks: [scripts/docs_hooks.py]
watch: [examples, torch_mcde]
