site_name: jaxipm
site_description: "An interior-point solver for linear, quadratic and conic programs in pure JAX: batched and differentiable."
strict: true
exclude_docs: "*.py*"
use_directory_urls: false  # So that the built site opens from the disk.

theme:
  name: readthedocs
  highlightjs: true

extra_css: [style.css]
hooks: [docs/_formulas.py]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true

nav:
  - Start: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - The mathematics: mathematics.md
      - Troubleshooting: troubleshooting.md
  - Look up:
      - Problems and results: problems.md
      - Batching and devices: batching.md
      - Derivatives and training: derivatives.md
      - Sparse problems: sparse.md
      - Quadratic programs: quadratic.md
      - Cones: cones.md
      - Methods: methods.md
      - Smooth convex problems: convex.md
      - MPS files and the command: files.md
      - Coming from SciPy or CVXPY: interop.md
      - API reference: api.md
  - About:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - What changes between releases: changes.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            extensions: [docs/_examples.py]
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
