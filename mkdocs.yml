site_name: jaxmttkrp
site_description: Sparse MTTKRP and CP decomposition for JAX

nav:
  - Home: index.md
  - Guide:
      - Tutorial: tutorial.md
      - Decompositions: decompositions.md
      - Completion: completion.md
      - Recommending: recommending.md
      - Other losses: losses.md
      - Tucker: tucker.md
      - Results: results.md
      - Tables: tables.md
      - Other libraries: interop.md
      - Coming from pyttb or TensorLy: migrating.md
      - Transformations: transformations.md
      - Large tensors: large-tensors.md
      - Devices and processes: distributed.md
  - Reference:
      - Python API: api.md
      - Command line: command-line.md
      - Files: files.md
      - Back ends: backends.md
      - Performance: performance.md
      - Glossary: glossary.md
      - Changelog: repository/CHANGELOG.md
  - Internals:
      - The format: format.md
      - Schedules: schedules.md
      - The CPU kernels: cpu.md
      - The GPU: gpu.md
      - Benchmarks: benchmarks.md
      - Contributing: repository/CONTRIBUTING.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - .ci/docs/outside_links.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [.ci/docs/docstrings.py]
            inherited_members: [method, options, score, history, mode_names, labels]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

# `--strict` fails on each of these.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
