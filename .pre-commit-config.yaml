# The hooks run tox's own environments, so they cannot drift from CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and import-linter
        entry: tox -q -e lint
        language: python
        additional_dependencies: [tox]
        types: [python]
        pass_filenames: false
      - id: types
        name: mypy
        entry: tox -q -e types
        language: python
        additional_dependencies: [tox]
        types: [python]
        pass_filenames: false
        stages: [pre-push]
