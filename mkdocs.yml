site_name: jaxinv
site_description: How much to order from which supplier
site_dir: build/site
use_directory_urls: false # So that the site opens from a disk.
hooks: [docs/site_hooks.py]
watch: [README.md, jaxinv, notebooks]
not_in_nav: /files/* # Copies of linked files, such as results in bench.
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # Web fonts would need the network.
  features: [content.code.copy, navigation.footer, navigation.tabs]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              # Equinox writes the constructors, so a class's arguments are not in its source.
              warn_unknown_params: false
              warn_missing_types: false
            extensions: [docs/site_docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - getting-started/buyer.md
      - getting-started/researcher.md
      - getting-started/ml-engineer.md
      - Notebooks:
          - Running them: getting-started/notebooks.md
          - notebooks/1-quick-start.md
          - notebooks/2-papers.md
          - notebooks/3-tuning.md
          - notebooks/4-ml-pipeline.md
          - notebooks/5-planning.md
          - notebooks/6-benchmark.md
          - notebooks/7-port-closure.md
          - notebooks/8-agent.md
          - notebooks/9-decisions.md
          - notebooks/10-supply-chains.md
  - How-to guides:
      - how-to/planning.md
      - how-to/ordering.md
      - how-to/terms.md
      - how-to/rules.md
      - how-to/results.md
      - how-to/supply-chains.md
      - how-to/jax.md
      - how-to/scaling.md
  - How it works:
      - how-it-works/model.md
      - how-it-works/method.md
      - how-it-works/bounds.md
      - how-it-works/plans.md
      - how-it-works/sharing.md
      - how-it-works/structure.md
      - how-it-works/other-models.md
      - how-it-works/papers.md
      - how-it-works/speed.md
  - Reference:
      - reference/api.md
      - reference/cli.md
      - reference/problem-file.md
      - reference/tables.md
      - reference/saved-files.md
      - reference/support.md
      - reference/glossary.md
      - reference/references.md
  - Working on jaxinv: development.md
