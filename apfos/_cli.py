"""The `apfos` command. It imports only what the job in hand uses."""

import atexit
import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import apfos
from apfos._examples import example_text
from apfos._terminal import (
    SHORT_OF_TOLERANCE,
    escape_unprintable,
    print_study,
    print_summary,
    progress_display,
    reporting,
)
from apfos_core.support.messages import blaming
from apfos_core.support.outcome import Progress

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
Result = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that --out wrote.")]
StudyOut = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Store each run, to resume from, and the tables.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes; one a core if not given.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on the run saved in --out.")]
Points = Annotated[Path, typer.Option(metavar="POINTS.csv", help="A column for each coordinate.")]
Times = Annotated[int | None, typer.Option(metavar="N", help="So many even times.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"apfos {metadata.version('apfos')}")
        raise typer.Exit


@app.callback()
def main(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve strongly anisotropic heat conduction, and recover the anisotropy from measurements.

    Exit status: 0, done; 2, bad input; 3, finished and saved, but short of the tolerance;
    4, the arithmetic failed before there was a result.
    """
    escape_unprintable()


@app.command()
def solve(
    file: File,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    resume: Resume = False,
) -> None:
    """Solve the problem in a TOML file."""
    with _starting():
        from apfos._results import folder
        from apfos._solve import keeps_checkpoint

        run = apfos.solve

    def job(problem: "apfos.Problem", progress: Progress) -> "apfos.Solution":
        name = folder.CHECKPOINT if problem.solver.uses_network else folder.JOURNAL
        checkpoint = out / name if out and keeps_checkpoint(problem) else None
        return run(problem, progress=progress, checkpoint=checkpoint, resume=resume)

    if _run(job, file, settings, out, as_json).summary.get("time", {}).get("steps") and out:
        (out / folder.JOURNAL).unlink(missing_ok=True)  # The result now holds all its steps.


@app.command()
def identify(file: File, settings: Settings = None, out: Out = None, as_json: Json = False) -> None:
    """Estimate epsilon, or any numbers and profiles, from observations, with 95% intervals."""
    with _starting():
        run = apfos.identify
    _run(run, file, settings, out, as_json)


@app.command()
def study(
    file: File,
    settings: Settings = None,
    out: StudyOut = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Run the sweep in a TOML file, and print its table."""
    with reporting():
        problem = apfos.load(file, _parsed(settings))
        with blaming(file), progress_display() as progress:
            result = apfos.study(
                problem, out=out, scheduler=scheduler, workers=workers, progress=progress
            )
    print_study(result, as_json)
    if (result.runs["status"] != "converged").any():
        raise typer.Exit(SHORT_OF_TOLERANCE)


@app.command()
def reproduce(
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="2d, 3d, identification or architecture.")
    ],
    quick: Annotated[bool, typer.Option("--quick", help="A few rows, in minutes.")] = False,
    iterations: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="At most so many of L-BFGS.")
    ] = None,
    settings: Settings = None,
    out: StudyOut = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Run one of the paper's tables beside its published figures."""
    with reporting(), progress_display() as progress:
        result = apfos.reproduce(
            table,
            quick=quick,
            iterations=iterations,
            settings=_parsed(settings),
            out=out,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
        )
    print_study(result, as_json)
    if (result.runs["status"] == "failed").any():
        raise typer.Exit(SHORT_OF_TOLERANCE)


@app.command("eval")
def evaluate(
    directory: Result,
    at: Points,
) -> None:
    """Print a saved solution and its heat flux as CSV. One in time needs a column t too."""
    from apfos._evaluate import write_values

    with reporting():
        write_values(_open(directory), at, sys.stdout)


@app.command()
def traces(directory: Result, at: Points, times: Times = None) -> None:
    """Print phi against time at some points, as CSV."""
    from apfos._evaluate import write_traces

    with reporting():
        write_traces(_open(directory), at, times, sys.stdout)


@app.command()
def animate(
    directory: Result,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .gif.")],
    times: Times = None,
) -> None:
    """Draw phi over a transient, or over one period."""
    with reporting():
        _open(directory).animate(file, times)


@app.command()
def plot(
    directory: Result,
    through: Annotated[
        list[str] | None,
        typer.Option(metavar="COORDINATE=VALUE", help="Where, or at what t, to cut. Repeatable."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw into another folder.")
    ] = None,
) -> None:
    """Draw a saved solution: field lines, cuts, residuals and the load on the wall."""
    from apfos._results.folder import save_pictures
    from apfos._spec.numeric import as_number

    with reporting():
        solution = _open(directory)
        with blaming("--through"):
            pairs = (each.partition("=")[::2] for each in through or [])
            figures = solution.plots({name.strip(): as_number(value) for name, value in pairs})
        print(*save_pictures(out or directory, figures), sep="\n")


@app.command()
def export(
    directory: Result,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Ends in .nc, .vtu, .vtk, .pvd or .csv.")
    ],
    nodes: Annotated[int | None, typer.Option(metavar="N", help="Grid points a side.")] = None,
    times: Times = None,
    time: Annotated[float | None, typer.Option(metavar="T", help="This time alone.")] = None,
) -> None:
    """Write phi and the parallel and perpendicular heat flux on a grid."""
    with reporting():
        solution = _open(directory)
        (solution if time is None else solution.at(time)).export(file, nodes, times)


@app.command()
def schema() -> None:
    """Print the JSON Schema of the problem file, for editors."""
    print((Path(__file__).parent / "problem.schema.json").read_text(encoding="utf-8"), end="")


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
            state = backend["fault"] or ", ".join(backend["devices"]) or "no device"
            print(f"{name:<12}{state}")


def _parsed(settings: list[str] | None) -> dict[str, Any]:
    from apfos._spec.load import parse_setting

    return dict(map(parse_setting, settings or []))


def _open(directory: Path) -> "apfos.Solution":
    solution = apfos.load_result(directory)
    if solution.status != "converged":
        print(
            f"warning: this result stopped short ({solution.status}), "
            f"with an estimated error of {solution.error_estimate:.1e}",
            file=sys.stderr,
        )
    return solution


@contextmanager
def _starting() -> Iterator[None]:
    """For a job's imports. They last to the end, so searching them for garbage is time lost."""
    atexit.register(gc.freeze)  # For those that are imported later.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _run(
    job: Callable[..., Any], file: Path, settings: list[str] | None, out: Path | None, as_json: bool
) -> "apfos.Solution":
    from apfos._results import folder

    with reporting():
        problem = apfos.load(file, _parsed(settings))
        if out:
            folder.require_room(out, folder.HISTORY_FILES if problem.solver.uses_network else ())
        with blaming(file), progress_display() as progress:
            result: apfos.Solution = job(problem, progress=progress)
        try:
            print_summary(result.summary, as_json)  # The pictures take longer than a small solve.
        finally:  # The result is worth saving even if nothing reads the output.
            if out:
                result.save(out)
    if result.status != "converged":
        raise typer.Exit(SHORT_OF_TOLERANCE)
    return result
