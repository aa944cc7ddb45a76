site_name: Sojourn
nav:
  - A first comparison: index.md
  - Problems:
      - The catalogue: problems/index.md
      - problems/criss-cross.md
      - problems/reentrant-line.md
      - problems/queueing-network.md
      - problems/admission-control.md
      - problems/service-rate.md
      - problems/lost-sales.md
      - problems/perishable-inventory.md
      - problems/manufacturing-cell.md
      - problems/maintenance.md
      - problems/taxicab.md
      - environments.md
      - own-model.md
      - model-files.md
  - Agents:
      - planners.md
      - large-problems.md
      - baselines.md
      - equations.md
  - Evaluation:
      - evaluating.md
      - comparing.md
      - studies.md
  - Reference:
      - reference.md
      - command-line.md
      - benchmarks.md
      - architecture.md
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
validation:
  anchors: warn
  omitted_files: warn
