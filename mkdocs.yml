site_name: sirl-torch
site_description: Learn the optimal feedback controller of a plant from its trajectories
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme: {name: readthedocs, highlightjs: false}
extra_css: [style.css]
hooks: [docs/mathml.py]
exclude_docs: |
  mathml.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
nav:
  - index.md
  - Tutorials:
      - tutorials/learned-basis.md
      - tutorials/deep-critic.md
      - tutorials/tensorboard.md
      - tutorials/log-to-c.md
      - tutorials/swing-up.md
      - tutorials/tracking.md
  - Explanation:
      - method.md
      - networks.md
      - swing-ups.md
      - paper.md
      - performance.md
  - Guides:
      - choosing.md
      - comparing.md
      - verdict.md
      - problems.md
      - modules.md
      - logs.md
      - controllers.md
      - plants.md
      - extending.md
  - Look up:
      - terms.md
      - configuration.md
      - reference.md
      - contributing.md
