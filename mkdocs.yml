site_name: gmmct-torch
site_description: Example-based color transfer for PyTorch, by Gaussian mixture modeling
strict: true
use_directory_urls: false  # The pages then also open from a folder, without a server.
exclude_docs: hooks/
watch: [README.md, gmmct_torch, examples]

nav:
  - Home: index.md
  - Learn:
      - installing.md
      - tutorial.md
      - matches.md
      - method.md
  - Program:
      - api.md
      - augmenting.md
      - pipelines.md
      - gpu.md
      - upgrading.md
  - Compare:
      - comparing.md
      - quality.md
      - benchmarks.md
  - Other jobs:
      - recipes.md
      - command.md
      - looks.md
      - regions.md
      - video.md
      - files.md
      - comfyui.md
  - Inside:
      - beyond.md
      - architecture.md
      - kernels.md
  - credits.md
  # hooks/reference.py adds the reference.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from elsewhere.
  features: [navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

hooks:
  - docs/hooks/repository.py
  - docs/hooks/reference.py
  - docs/hooks/formulas.py

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, docs/hooks/docstrings.py]  # The first writes signatures that the second mends.
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            line_length: 80
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^extra_repr$"]
