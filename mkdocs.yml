site_name: flwr-fjdgd
use_directory_urls: false # So that the built pages open from the disk.
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false # It would be fetched from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            members: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
nav:
  - Home: index.md
  - Start:
      - start/install.md
      - start/tutorial.md
      - start/terms.md
  - Guides:
      - guides/compare.md
      - guides/flower-apps.md
      - guides/python.md
      - guides/recommended.md
      - guides/fit.md
      - guides/tune.md
      - guides/data.md
      - guides/runs.md
      - guides/attacks.md
      - guides/privacy.md
      - guides/deployment.md
      - guides/slow-networks.md
      - guides/extending.md
      - troubleshooting.md
  - Reference:
      - reference/api.md
      - reference/commands.md
      - reference/settings.md
      - reference/results.md
      - reference/apps.md
      - reference/training.md
      - reference/tables.md
      - reference/attacks.md
      - reference/algorithms.md
      - reference/comparison.md
      - reference/deployment.md
      - reference/security.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/recommended.md
      - benchmarks/shifts.md
      - benchmarks/fedavg.md
      - benchmarks/tables.md
      - benchmarks/verdicts.md
      - benchmarks/attacks.md
      - benchmarks/privacy.md
      - benchmarks/deployment.md
      - benchmarks/algorithms.md
      - benchmarks/speed.md
      - benchmarks/paper.md
  - contributing.md
