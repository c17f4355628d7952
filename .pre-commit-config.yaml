repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff
        entry: make lint
        language: system
        types: [python]
        pass_filenames: false
      - id: types
        name: mypy
        entry: make types
        language: system
        files: ^drf_throttles/
        pass_filenames: false
