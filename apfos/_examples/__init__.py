"""The built-in problem files."""

from pathlib import Path
from typing import TYPE_CHECKING

from apfos_core.support.messages import InputError, suggestion

if TYPE_CHECKING:
    from apfos._spec.problem import Problem

_FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def examples() -> dict[str, str]:
    """Each example's name, and the line that describes it."""
    return {name: example_text(name).splitlines()[0].removeprefix("# ") for name in _FILES}


def example(name: str) -> "Problem":
    """The built-in `Problem` of this name. `examples` lists the names."""
    from apfos._spec.load import problem_from_text

    return problem_from_text(example_text(name), Path(), {})


def example_text(name: str) -> str:
    if name not in _FILES:
        raise InputError(f"there is no example '{name}'; {suggestion(name, _FILES)}")
    return _FILES[name].read_text(encoding="utf-8")
