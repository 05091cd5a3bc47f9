site_name: jaxprox
# Links name the files, so that the built site can be read from a disk with no server.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from a CDN. Pygments colours the code instead.
  navigation_depth: 3
extra_css: [theme/manual.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Guide:
      - index.md
      - recipes.md
      - models.md
      - functions.md
      - constraints.md
      - selection.md
      - training.md
      - compilation.md
      - derivatives.md
      - statuses.md
      - methods.md
      - devices.md
      - migrating.md
  - Reference:
      - Overview: reference.md
      - reference/solving.md
      - reference/paths.md
      - reference/inference.md
      - reference/losses.md
      - reference/penalties.md
      - reference/operators.md
      - reference/solvers.md
      - reference/newton.md
      - reference/training.md
      - reference/estimators.md
  - About:
      - benchmarks.md
      - papers.md
      - architecture.md
      - stopping.md
      - contributing.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/theme/doctests.py]
            members: false  # Most methods are for the solvers. A page lists the public ones.
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            separate_signature: true
            line_length: 88
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false, ignore_init_summary: true, returns_multiple_items: false, returns_named_value: false}
