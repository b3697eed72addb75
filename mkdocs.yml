site_name: STR for Python
use_directory_urls: false  # so that the site also opens from disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CHANGELOG.md, str_core]

theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 4}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_", "!^(of|of_many|from_bytes)$"]
            members: false  # most classes have only internal ones; docs/api.md names the exceptions
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Walk-throughs:
      - tutorial.md
      - get-paged.md
      - study.md
  - How-tos:
      - adjust-a-set.md
      - monitor-dimensions.md
      - impact.md
  - Models:
      - recipes.md
      - analysis.md
      - shocks.md
      - robust.md
      - interventions.md
      - backtests.md
      - model.md
      - method.md
  - Metrics with dimensions:
      - totals.md
      - rates.md
      - causes.md
  - Monitoring and pipelines:
      - monitoring.md
      - pipelines.md
      - alerts.md
      - report.md
      - incremental.md
      - deploying.md
  - Reference:
      - api.md
      - cli.md
      - reading-files.md
      - pipeline-file.md
      - pipeline-outputs.md
      - study-file.md
      - formats.md
  - The project:
      - benchmarks.md
      - bench.md
      - CHANGELOG.md
      - migrating.md
      - architecture.md
