"""The manual's Python snippets run, and its whole problem files are valid."""

import re
from pathlib import Path

import pytest

import apfos

ROOT = Path(__file__).parents[2]


def blocks(language, *pages):
    texts = ((ROOT / page).read_text(encoding="utf-8") for page in pages)
    return [each for text in texts for each in re.findall(f"```{language}\n(.*?)```", text, re.S)]


@pytest.mark.parametrize(
    "code", blocks("python", "docs/results-and-python.md"), ids=lambda code: str(len(code))
)
def test_snippets_pass_their_own_assertions(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert" in code
    exec(code, {})


def test_the_problem_file_shown_is_solved(tmp_path):
    (tmp_path / "shown.toml").write_text(blocks("toml", "docs/problem-file.md")[0])
    assert apfos.solve(tmp_path / "shown.toml").status == "converged"
