site_name: Sojourn
nav:
  - Start here: index.md
  - ideas.md
  - I have an environment:
      - own-environment.md
      - training-loop.md
  - I have a problem in mind:
      - own-model.md
      - model-classes.md
      - large-problems.md
      - direct-search.md
      - shared-budget.md
  - I have a table:
      - model-files.md
  - I want a benchmark:
      - first-comparison.md
      - environments.md
      - baselines.md
      - studies.md
  - Problems:
      - The catalogue: problems/index.md
      - problems/criss-cross.md
      - problems/reentrant-line.md
      - problems/queueing-network.md
      - problems/admission-control.md
      - problems/service-rate.md
      - problems/lost-sales.md
      - problems/perishable-inventory.md
      - problems/dual-sourcing.md
      - problems/random-lead-times.md
      - problems/serial-inventory.md
      - problems/warehouse.md
      - problems/revenue-management.md
      - problems/bandit.md
      - problems/restless-bandit.md
      - problems/manufacturing-cell.md
      - problems/maintenance.md
      - problems/taxicab.md
  - Scoring policies:
      - evaluating.md
      - estimating-gaps.md
      - comparing.md
      - reading-policies.md
      - exporting.md
  - Methods:
      - planners.md
      - equations.md
      - benchmarks.md
      - speed.md
      - architecture.md
  - Reference:
      - reference.md
      - reference/envs.md
      - reference/problems.md
      - reference/agents.md
      - reference/baselines.md
      - reference/evaluation.md
      - reference/results.md
      - command-line.md
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from elsewhere
exclude_docs: |
  hooks.py
  __pycache__/
hooks:
  - docs/hooks.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [griffe_sphinx] # reads the `#:` comments on fields
            filters: ["!^_"]
            inherited_members: true
            separate_signature: true
            merge_init_into_class: true
            show_if_no_docstring: true
            show_attribute_values: false
            show_bases: false
            show_source: false
            show_root_full_path: false
            show_root_toc_entry: false
            docstring_section_style: list
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
validation:
  anchors: warn
  omitted_files: warn
