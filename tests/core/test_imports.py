"""No module imports itself by way of others, counting late imports and those for types alone."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import apfos

ROOT = Path(__file__).parents[2]


def imported_names(source):
    """Every dotted name that the source imports anywhere, by a statement or by a literal name."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                yield from (each.name for each in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                assert not level, "imports are absolute"
                yield from (f"{module}.{each.name}" for each in names)
            case ast.Call(ast.Name("deferred" | "import_module"), [ast.Constant(name)]):
                yield name


def import_graph(sources):
    """For each module, those among the `sources` that it imports."""

    def home(name):
        while name and name not in sources:
            name = name.rpartition(".")[0]
        return name

    return {name: set(map(home, imported_names(text))) - {""} for name, text in sources.items()}


def test_the_source_has_no_import_cycle():
    sources = {}
    for folder in (ROOT, ROOT / "backends", ROOT / "inverse", ROOT / "studies"):
        for path in (*folder.glob("apfos*/**/*.py"), *folder.glob("apfos*/**/*.pyi")):
            name = ".".join(path.relative_to(folder).with_suffix("").parts)
            name = name.removesuffix(".__init__")
            sources[name] = sources.get(name, "") + path.read_text("utf-8")
    graph = import_graph(sources)
    assert "apfos._solve" in graph["apfos"]
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "back",
    [
        "def late():\n    from p import a",
        "if TYPE_CHECKING:\n    from p.a import Thing",
        "a = deferred('p.a')",
    ],
)
def test_a_hidden_cycle_would_be_found(back):
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph({"p": "", "p.a": "import p.b", "p.b": back})).prepare()


def test_each_public_name_is_found_in_its_home():
    assert dir(apfos) == apfos.__all__
    assert [getattr(apfos, name).__name__ for name in apfos.__all__] == apfos.__all__
    assert not hasattr(apfos, "build")
