site_name: medshadow
site_description: Mediation analysis with confounders missing not at random
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
strict: true
nav:
  - index.md
  - guide.md
  - tutorial.md
  - case-study.md
  - formulas.md
  - data.md
  - gaps.md
  - shadows.md
  - warnings.md
  - estimands.md
  - pathways.md
  - variables.md
  - surveys.md
  - machine-learning.md
  - sensitivity.md
  - reporting.md
  - simulation.md
  - translation.md
  - lab.md
  - method.md
  - accuracy.md
  - speed.md
  - api.md
  - contributing.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            inherited_members: true
            filters: ["!^_"]
