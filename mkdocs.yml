site_name: mibci
use_directory_urls: false  # so that a picture's path is the same as in the repository
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the internet
extra_css: [site.css]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - Walk-throughs: [public-data.md, first-decoder.md, lamp.md, own-network.md, pretraining.md]
  - Decoders: [your-own-data.md, models.md, cohorts.md, control.md, evaluation.md, lightning.md, sweeps.md, papers.md]
  - Live: [live.md, session.md, tasks.md, outputs.md]
  - Reference: [configuration.md, python.md, formats.md, benchmarks.md, architecture.md]
