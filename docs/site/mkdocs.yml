site_name: jaxfh
site_description: Smooth, accurate, differentiable interpolation of tables in pure JAX
docs_dir: ..
site_dir: ../../build/site
use_directory_urls: false
strict: true
hooks: [pages.py]
watch: [../../jaxfh, ../../notebooks, ../../README.md]
exclude_docs: |
  /site/*
  !/site/style.css
extra_css: [site/style.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav: # pages.py fills the last two sections
  - Home: index.md
  - Guides:
      - choosing.md
      - curves.md
      - grids.md
      - models.md
      - calibration.md
      - migrating.md
      - changelog.md
  - Background:
      - method.md
      - degrees.md
      - performance.md
      - limits.md
      - contributing.md
  - Notebooks: []
  - API: [Overview: api.md]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette: { primary: teal, accent: teal }

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 1
            inherited_members: true
            line_length: 80
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
