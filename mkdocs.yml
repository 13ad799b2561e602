site_name: rtdssp
site_description: Remove large interference from MEG and magnetospinography data while it is being recorded
strict: true

theme:
  name: readthedocs
  highlightjs: false  # it would come from the internet
  sticky_navigation: false  # so that the search box stays in view
extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences  # for code within a list

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - tutorial-dipole.md
      - install.md
  - Tasks:
      - live.md
      - scanners.md
      - monitor.md
      - clean.md
      - movement.md
      - report.md
      - stimulus.md
      - methods.md
      - python.md
      - sources.md
      - imaging.md
      - operations.md
      - troubleshooting.md
  - Background:
      - how-it-works.md
      - quality.md
      - benchmarks.md
      - papers.md
  - Reference:
      - glossary.md
      - commands.md
      - settings.md
      - api.md
      - files.md
      - geometry.md
      - outputs.md
      - streams.md
      - wire-format.md
      - metrics.md
