site_name: jaxrs
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - models.md
  - exact.md
  - two-stages.md
  - portfolios.md
  - programs.md
  - derivatives.md
  - batching.md
  - cvxpy.md
  - learning.md
  - estimators.md
  - cli.md
  - troubleshooting.md
  - reference.md
  - reformulation.md
  - solver.md
  - extending.md
  - benchmarks.md
  - study.md
  - layout.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members: false
