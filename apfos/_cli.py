"""The `apfos` command. Each job imports what it needs, so that `--help` is quick."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import apfos
from apfos._examples import example_text
from apfos._terminal import SHORT_OF_TOLERANCE, print_summary, progress_display, reporting
from apfos_core.errors import blaming
from apfos_core.outcome import Progress

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The problem, in TOML.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a dotted key over the file. Repeatable."),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Save the result and its pictures.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as one JSON object.")]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on the training saved in --out.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"apfos {version('apfos')}")
        raise typer.Exit


@app.callback()
def main(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve strongly anisotropic heat conduction, and recover the anisotropy from measurements.

    Exit status: 0, done; 2, bad input; 3, finished and saved, but short of the tolerance.
    """


@app.command()
def solve(
    file: File,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    resume: Resume = False,
) -> None:
    """Solve the problem in a TOML file."""
    from apfos._results.folder import CHECKPOINT

    def job(problem: "apfos.Problem", progress: Progress) -> "apfos.Solution":
        checkpoint = out / CHECKPOINT if out and problem.solver.model == "mlp" else None
        return apfos.solve(problem, progress=progress, checkpoint=checkpoint, resume=resume)

    _run(job, file, settings or [], out, as_json)


@app.command()
def identify(file: File, settings: Settings = None, out: Out = None, as_json: Json = False) -> None:
    """Estimate epsilon from observations, with a 95% interval."""
    _run(apfos.identify, file, settings or [], out, as_json)


@app.command("eval")
def evaluate(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that --out wrote.")],
    at: Annotated[Path, typer.Option(metavar="POINTS.csv", help="A column for each coordinate.")],
) -> None:
    """Print a saved solution and its heat flux as CSV."""
    from apfos._evaluate import write_values

    with reporting():
        solution = apfos.load_result(directory)
        write_values(solution, at, sys.stdout)
    if solution.status != "converged":
        print(
            f"warning: this result stopped short ({solution.status}), "
            f"with an estimated error of {solution.error_estimate:.1e}",
            file=sys.stderr,
        )


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the built-in problem files, or print one."""
    with reporting():
        if name is None:
            for each, description in apfos.examples().items():
                print(f"{each:<12}{description}")
        else:
            print(example_text(name), end="")


@app.command()
def backends() -> None:
    """List the backends, with their devices.

    A missing one comes with the command that installs it.
    """
    with reporting():
        for name, backend in apfos.backends().items():
            state = ", ".join(backend["devices"]) or f"not installed: {backend['install']}"
            print(f"{name:<12}{state}")


def _run(
    job: Callable[..., Any], file: Path, settings: list[str], out: Path | None, as_json: bool
) -> None:
    from apfos._results.folder import HISTORY_FILES, require_room
    from apfos._spec.load import parse_setting

    with reporting():
        problem = apfos.load(file, dict(map(parse_setting, settings)))
        if out:
            require_room(out, HISTORY_FILES if problem.solver.model == "mlp" else ())
        with blaming(file), progress_display() as progress:
            result = job(problem, progress=progress)
        try:
            if out:
                result.save(out)
        finally:  # The figures are worth having even if they could not be saved.
            print_summary(result.summary, as_json)
    if result.status != "converged":
        raise typer.Exit(SHORT_OF_TOLERANCE)
