site_name: bupdate
site_description: Bayesian model updating of expensive simulators
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, toc.integrate]
extra_css: [manual.css]
hooks: [docs/outputs.py]
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_overloads: false
            members_order: source
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
nav:
  - Start here: index.md
  - Guides:
      - models.md
      - solvers.md
      - results.md
      - fit.md
      - forecasts.md
      - reliability.md
      - fields.md
      - choosing.md
      - clusters.md
      - by-hand.md
  - Tutorials:
      - tutorials/1-first-update.ipynb
      - tutorials/2-declaring-models.ipynb
      - tutorials/3-diagnostics.ipynb
      - tutorials/4-measured-frame.ipynb
      - tutorials/5-external-solver.ipynb
      - tutorials/6-is-it-safe.ipynb
      - tutorials/7-runs-by-hand.ipynb
      - tutorials/8-tall-frame.ipynb
      - tutorials/9-botorch.ipynb
      - tutorials/10-damage-in-a-beam.ipynb
      - tutorials/11-before-and-after.ipynb
  - Reference:
      - words.md
      - api.md
      - reference.md
      - tables.md
      - formats.md
      - methods.md
      - papers.md
      - benchmarks.md
      - architecture.md
