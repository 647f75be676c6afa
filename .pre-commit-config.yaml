# These call the tools of the active environment, so their versions are those of `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(distgp/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: lint-imports
        language: system
        files: ^(distgp/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: mkdocs
        name: the manual's links and equations
        entry: mkdocs build --strict
        language: system
        files: ^(docs/|mkdocs\.yml$)
        pass_filenames: false
