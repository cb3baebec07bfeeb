site_name: bkjax
site_description: Sparse solutions of nonlinear equations in JAX
exclude_docs: "*.py"
hooks: [docs/pages.py]

theme:
  name: material
  font: false  # so that the site asks no other host for anything
  features: [content.code.copy, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/pages.py:Docstrings]
            force_inspection: true  # a class gets its arguments from its fields, at run time
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: examples/*

nav:
  - Home: index.md
  - quickstart.md
  - Guides:
      - your-own-f.md
      - measured-data.md
      - pictures.md
      - large-data.md
      - many-problems.md
      - derivatives.md
      - mirrors.md
      - monte-carlo.md
      - methods.md
      - your-own-method.md
      - when-a-solve-fails.md
      - gpu.md
      - command-line.md
      - examples.md
  - Evidence:
      - benchmarks.md
      - results.md
      - limits.md
  - Reference:
      - api.md
      - reference.md
      - mathematics.md
      - architecture.md
      - upgrading.md
