site_name: geosemi
strict: true
theme:
  name: material
  font: false  # so that the site loads nothing from elsewhere
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/first-map.md
      - tutorials/aerial-tiles.md
      - tutorials/crop-map.md
      - tutorials/forest-loss.md
      - tutorials/sentinel-2.md
      - tutorials/minifrance.md
  - How-to guides:
      - how-to/install.md
      - how-to/choose-a-method.md
      - how-to/labelling.md
      - how-to/training.md
      - how-to/existing-maps.md
      - how-to/satellites.md
      - how-to/time-series.md
      - how-to/prediction.md
      - how-to/change.md
      - how-to/assessment.md
      - how-to/active-learning.md
      - how-to/analysis.md
      - how-to/classification.md
      - how-to/sweeps.md
      - how-to/gpu.md
      - how-to/cluster.md
      - how-to/kubernetes.md
      - how-to/new-method.md
      - how-to/troubleshooting.md
  - Reference:
      - reference/commands.md
      - reference/environment.md
      - python.md
      - reference/api.md
      - reference/data.md
      - reference/labels.md
      - reference/splits.md
      - reference/refusals.md
      - reference/formats.md
      - reference/compatibility.md
      - reference/results.md
      - reference/paper-results.md
      - reference/benchmarks.md
      - reference/tested.md
      - reference/glossary.md
      - reference/papers.md
  - Explanation:
      - explanation/methods.md
      - explanation/classifiers.md
      - explanation/labelling.md
      - explanation/degan.md
      - explanation/architecture.md
