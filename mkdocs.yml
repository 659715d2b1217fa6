# Zensical builds the site, from what docs/stage.py gathers.
site_name: gsp_jax
docs_dir: build/pages
use_directory_urls: false
theme:
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.betterem: {smart_enable: all}  # The star of an adjoint, as in S*x, is no emphasis.
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            members_order: alphabetical
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
nav:
  - index.md
  - choosing.md
  - kriging.md
  - Tutorials:
      - tutorials/sampling.md
      - tutorials/stations.md
      - tutorials/map.md
      - tutorials/space-time.md
      - tutorials/image.md
      - tutorials/gradients.md
      - tutorials/mesh.md
      - tutorials/moving.md
  - Manual:
      - model.md
      - routes.md
      - sequential.md
      - transforms.md
      - real-data.md
      - labelled.md
      - maps.md
      - large-graphs.md
      - exact.md
      - command-line.md
  - Reference:
      - api.md
      - paper.md
      - benchmarks.md
      - architecture.md
