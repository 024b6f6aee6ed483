site_name: bfemjax
site_description: Bayesian Fisher-EM in JAX

nav:
  - Start:
      - index.md
      - tutorial.md
  - How-to:
      - command-line.md
      - choosing-k.md
      - many-files.md
      - preparing.md
      - categories.md
      - subclusters.md
      - assessment.md
      - inference.md
      - options.md
      - large-data.md
      - core.md
      - denoising.md
  - Examples:
      - examples/spectra.md
      - examples/cells.md
      - examples/embeddings.md
      - examples/restarts.md
      - examples/gradient.md
  - Reference:
      - Functions and results: reference/bfemjax.md
      - Plots: reference/bfemjax.plot.md
      - Simulated data: reference/bfemjax.datasets.md
      - The core: reference/bfemjax.core.md
      - Flags: reference/flags.md
      - formats.md
      - model-file.md
      - changelog.md
  - Explanation:
      - method.md
      - search.md
      - results.md
      - performance.md
      - architecture.md

theme:
  name: material
  font: false
  favicon: site/icon.svg
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_named_value: false}

hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  site/__pycache__/

extra_javascript: [site/search.js]

extra:
  # In place of the one that the theme would fetch.
  polyfills: [site/iframe-worker.js]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
