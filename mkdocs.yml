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
  - Guide:
      - Using the density: density.md
      - The density as a layer: layer.md
      - A density for real tables: adaptive.md
      - Clusters from the chain: clusters.md
      - Detecting anomalies: anomalies.md
      - The Lightning detector: lightning.md
      - Readings over time: series.md
      - Defects in photographs: images.md
      - Odd lines in text: text.md
      - The command: command.md
      - The report: report.md
      - Files: files.md
      - Examples: examples.md # made by scripts/docs_hooks.py
  - Reference:
      - The density: reference/density.md
      - The adaptive density: reference/adaptive.md
      - Anomaly scores: reference/outliers.md
      - functional: reference/functional.md
      - thresholds: reference/thresholds.md
      - sklearn: reference/sklearn.md
      - lightning: reference/lightning.md
      - tables: reference/tables.md
  - Background:
      - The method: method.md
      - Back ends: backends.md
      - The paper, reproduced: paper.md
      - Benchmarks: benchmarks.md
  - Development:
      - From a file to a score: architecture.md
      - Contributing: contributing.md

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
