# The tools are those of the active environment, as in `.ci/run lint`: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi, markdown]
      - id: lint-imports
        name: import order of the rooms
        entry: lint-imports
        language: system
        files: ^jaxmttkrp/
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^jaxmttkrp/
        pass_filenames: false
