site_name: distgp
site_description: Gaussian-process emulators for large simulation ensembles
use_directory_urls: false

nav:
  - Home: index.md
  - tutorial.md
  - Examples:
      - examples/climate.md
      - examples/sweep.md
      - examples/archive.md
      - examples/studies.md
  - Guides:
      - emulating.md
      - trust.md
      - variables.md
      - fields.md
      - networks.md
      - clusters.md
      - jobs.md
      - calibration.md
      - history-matching.md
      - design.md
      - custom-methods.md
  - Reference:
      - files.md
      - methods.md
      - commands.md
      - Python:
          - api.md
          - api/fitting.md
          - api/emulator.md
          - api/methods.md
          - api/calibration.md
          - api/design.md
          - api/plot.md
          - api/scores.md
          - api/testing.md
          - api/errors.md
          - api/sklearn.md
      - store.md
      - from-r.md
  - Background:
      - mathematics.md
      - benchmarks.md
      - architecture.md

theme:
  name: material
  font: false  # The site loads nothing from another host, so it works on a closed network.
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra:
  generator: false
extra_css: [theme/style.css]
exclude_docs: |
  *.py
  __pycache__/

hooks: [docs/theme/equations.py]
plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+'  # So that "match" finds distgp.history_match.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/api/error_links.py]
            docstring_style: numpy
            docstring_section_style: list  # Tables of parameters do not fit a phone.
            members_order: source
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_source: false
            show_bases: false

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
      tex_inline_wrap: ["", ""]
      tex_block_wrap: ["", ""]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  links:
    anchors: warn
    unrecognized_links: warn
