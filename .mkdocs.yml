site_name: gaul-jax
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - Home: index.md
  - Sampling:
      - analysis.md
      - gallery.md
      - getting-started.md
      - choosing.md
      - from-nuts.md
      - tempering.md
      - warnings.md
      - Long runs: saving.md
      - devices.md
  - Building blocks:
      - Kernels and run: kernels.md
      - networks.md
      - optimisers.md
      - theory.md
  - Evidence:
      - method.md
      - benchmarks.md
      - paper.md
  - Reference:
      - api.md
      - changelog.md
      - architecture.md
      - extending.md
      - contributing.md
