# The manual as a site: `mkdocs serve` shows it, and `mkdocs build --strict` writes it to site/.
site_name: vdnet
site_description: Find ventilations in the thoracic impedance of a defibrillator
use_directory_urls: false

theme:
  name: material
  font: false  # Use the reader's fonts, so that the site loads nothing from the network.
  icon:
    logo: material/lungs
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight

extra_css:
  - site.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: {base_path: !relative $docs_dir, check_paths: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Pydantic models take their fields as arguments, with no signature to check them by.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
            line_length: 96
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Guides:
      - 1. Label breaths: guides/label.md
      - 2. Benchmark detectors: guides/benchmark.md
      - 3. Try your own network: guides/own-network.md
      - 4. Export a detector: guides/export.md
      - 5. Deploy a detector: guides/deploy.md
      - Review a case: guides/review.md
  - Data and files:
      - your-data.md
      - datasets.md
      - formats.md
  - Comparing models:
      - benchmarking.md
      - models.md
      - settings.md
      - reports.md
      - stress.md
  - Using a detector:
      - porting.md
      - review-figures.md
  - Methods and results:
      - methods.md
      - results.md
  - Look-up:
      - api.md
      - glossary.md
      - architecture.md
      - upgrading.md
