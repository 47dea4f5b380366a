site_name: arfd
use_directory_urls: false
extra_css: [site.css]

theme:
  name: readthedocs
  highlightjs: false # so that the site loads nothing from the internet
  navigation_depth: 2

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [daemon, clients]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - concepts.md
      - setup.md
  - Tutorials:
      - tutorials/song.md
      - tutorials/electrophysiology.md
  - How to run a rig:
      - cards.md
      - amplifiers.md
      - lsl.md
      - sync.md
      - detectors.md
      - playback.md
      - experiments.md
      - monitor.md
      - client.md
      - reload.md
      - service.md
      - backups.md
  - How to work with recordings:
      - import.md
      - summary.md
      - view.md
      - pictures-and-audio.md
      - editing.md
      - labels.md
      - training.md
      - sorting.md
      - trials.md
      - responses.md
      - export.md
      - reading.md
      - recipes.md
      - nwb.md
  - Reference for rigs:
      - reference/configuration.md
      - reference/devices.md
      - reference/sync.md
      - reference/detectors.md
      - reference/playback.md
      - reference/feedback.md
      - reference/monitor.md
      - reference/reload.md
      - reference/faults.md
      - reference/backups.md
  - Reference for recordings:
      - reference/files.md
      - reference/import.md
      - reference/reading.md
      - reference/viewer.md
      - reference/labels.md
      - reference/training.md
      - reference/sorting.md
      - reference/responses.md
      - reference/export.md
      - reference/nwb.md
  - Reference for programs:
      - reference/arfctl.md
      - reference/python.md
      - reference/protocol.md
  - Background:
      - performance.md
      - accuracy.md
      - architecture.md
