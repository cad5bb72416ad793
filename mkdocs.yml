site_name: dgpe
site_description: Ground states, modes and motion of the Gross-Pitaevskii equation
site_dir: build/manual
use_directory_urls: false  # so that the pages open from the disk too. Only the search needs a server.
strict: true
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
not_in_nav: source/*
validation:
  links: {anchors: warn, absolute_links: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}

nav:
  - Overview: index.md
  - first-steps.md
  - Tutorials:
      - tutorials/time-of-flight.md
      - tutorials/josephson.md
      - tutorials/vortex-lattice.md
      - tutorials/quench.md
      - tutorials/soft-mode.md
      - tutorials/three-bosons.md
      - tutorials/preemptible-job.md
  - Guide: [python.md, input.md, physics.md, bosons.md, levels.md, modes.md, evolution.md, open-systems.md, observables.md, sweeps.md, clusters.md]
  - Reference: [api.md, config.md, accuracy.md, performance.md]
  - Background: [method.md, paper.md, architecture.md, measurements.md]

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [manual.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
