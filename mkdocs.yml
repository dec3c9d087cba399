site_name: jaxlm
site_description: Levenberg-Marquardt optimisation in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
nav:
  - Home: index.md
  - Fitting:
      - least-squares.md
      - curve-fitting.md
      - ready-models.md
      - uncertainty.md
      - structure.md
      - losses.md
      - minimize.md
      - status.md
      - methods.md
      - models.md
      - float32.md
  - At scale:
      - maps.md
      - batches.md
      - multistart.md
      - large-problems.md
      - benchmarks.md
  - Learning:
      - derivatives.md
      - optax.md
  - Reference:
      - checks.md
      - matlab.md
      - api.md
      - compatibility.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            filters: ["!^_"]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
