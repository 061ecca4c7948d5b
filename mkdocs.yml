site_name: tbsearch

theme:
  name: material
  font: false  # Or each reader's browser would fetch them.
  features: [navigation.sections, content.code.copy]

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

markdown_extensions:
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - tutorial-clinic.md
  - Guides:
      - data.md
      - levels.md
      - spaces.md
      - embeddings.md
      - protocol.md
      - results.md
      - audits.md
      - predicting.md
      - adapting.md
      - export.md
      - detection.md
      - clusters.md
  - Reference:
      - configuration.md
      - api.md
      - papers.md
      - formats.md
      - architecture.md
  - Measurements:
      - benchmarks.md
      - accuracy.md
      - coverage.md
      - speed.md
