site_name: jaxcov
site_description: Covariance functions and spectra as fast, differentiable JAX kernels
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            show_root_heading: true
            show_source: false
            show_bases: true
            merge_init_into_class: true
            show_docstring_attributes: true
            filters: ["!^_"]
            docstring_options:
              warnings: false
nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - geostatistics.md
      - time-series.md
      - irregular-times.md
      - celerite.md
      - space-time.md
      - counts.md
      - bayesian.md
  - Models:
      - conventions.md
      - choosing.md
      - kernels.md
      - custom-kernels.md
      - properties.md
      - multivariate.md
      - elliptical.md
  - Tasks:
      - fitting.md
      - prediction.md
      - saving.md
      - simulation.md
      - large-data.md
      - solvers.md
      - interop.md
      - plotting.md
      - compilation.md
      - troubleshooting.md
  - Methods:
      - numerics.md
      - numerics-matern.md
      - numerics-special.md
      - papers.md
      - performance.md
  - api.md
  - contributing.md
