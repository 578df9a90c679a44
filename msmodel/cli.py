"""The `msmodel` command: arguments, messages and exit codes. Commands import late, so that help is quick."""

import io
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from msmodel import bundled
from msmodel.errors import InputError

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Take a multi-state insurance product from raw data to a priced report.",
    epilog=f"Bundled studies: {', '.join(bundled.studies())}.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyArgument = Annotated[
    str, typer.Argument(metavar="STUDY", help=f"A study file, or one of: {', '.join(bundled.studies())}.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a value, as in basis.interest=0.03. May be repeated."),
]
Only = Annotated[
    list[str] | None, typer.Option(metavar="STEP", help="Run just this step, such as pricing. May be repeated.")
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start a local Dask cluster of N processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join an existing Dask cluster.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"msmodel {version('msmodel')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    study: StudyArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The report's folder. [default: reports/NAME]")
    ] = None,
    only: Only = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a study through the notebooks and write its report."""
    from msmodel.cluster import connect
    from msmodel.report.run import run_study

    with _plain_failures(), connect(workers, scheduler):
        folder, cautions = run_study(study, out, only or [], overrides or [])
    _print_warnings(cautions)
    print(f"Report: {folder / 'index.html'}")


@app.command()
def check(study: StudyArgument, overrides: Overrides = None) -> None:
    """Validate a study and its files, and say what was understood."""
    from msmodel.report.step import collected_warnings
    from msmodel.study import load_study

    with _plain_failures(), collected_warnings() as cautions:
        loaded = load_study(study, overrides or [])
        loaded.check()
        facts = loaded.describe()
    width = max(len(name) for name, _ in facts)
    for name, text in facts:
        print(f"{name:<{width}}  {text}".replace("\n", "\n" + " " * (width + 2)))
    _print_warnings(cautions)
    print("The study is ready to run.")


@app.command(epilog=f"Bundled studies: {', '.join(bundled.studies())}.")
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to fill. No file in it is replaced.")],
    example: Annotated[str, typer.Option(metavar="NAME", help="The bundled study to start from.")] = "starter",
) -> None:
    """Copy a study, its data and the notebooks, for you to edit."""
    from msmodel.report.starter import copy_example

    with _plain_failures():
        study = copy_example(example, folder)
    print(f'Wrote {study}, its data and the notebooks. Edit the study file, then run: msmodel run "{study}"')


@app.command()
def batch(
    study: StudyArgument,
    runs: Annotated[
        Path, typer.Argument(metavar="RUNS", help='A table: a column "run" of names, and one for each key to override.')
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The reports' folder. [default: reports/NAME_batch]")
    ] = None,
    only: Only = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a report for each row of a table, and compare them.

    Only rows that failed or changed are run again. Exits with status 1 if any row fails.
    """
    from msmodel.cluster import connect
    from msmodel.report.batch import run_batch

    with _plain_failures(), connect(workers, scheduler) as client:
        folder, failures = run_batch(study, runs, out, only or [], overrides or [], remote=client is not None)
    print(f"Comparison: {folder / 'index.html'}")
    if failures:
        _fail("\n".join(failures), FAILED)


@app.command()
def schema() -> None:
    """Print the study file's JSON Schema, for editors."""
    from msmodel.study.json_schema import schema_text

    print(schema_text(), end="")


@app.command()
def reproduce(
    papers: Annotated[
        list[str] | None, typer.Argument(metavar="[PAPER]...", help="Such as dickson2006. [default: all]")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The scorecard's folder.")] = Path("reports/papers"),
) -> None:
    """Recompute published tables and score them.

    Exits with status 1 if a table leaves its tolerance, or our side of a known disagreement changes.
    """
    from msmodel.report.run import reproduce_papers
    from msmodel.report.scores import failed, headline

    with _plain_failures():
        scorecard = reproduce_papers(papers or [], out)
    for (paper, printed), tables in scorecard.groupby(["paper", "printed"], sort=False):
        kind = "published" if printed else "unpublished reference"
        print(f"{paper}: {tables['within'].sum():,} of {tables['cells'].sum():,} {kind} values within tolerance")
    scores = scorecard.to_dict("records")
    print(headline(scores))
    print(f"Scorecard: {out / 'index.html'}")
    if outside := [
        f"{each['paper']}, {each['table']}" + " (ours changed)" * bool(each["changed"])
        for each in filter(failed, scores)
    ]:
        _fail("Outside tolerance: " + "; ".join(outside), FAILED)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A title need not fit the console's code page.
    # Unwinding stops the kernels and removes the half-built report.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # jsonschema, under nbformat, spends two seconds on this optional URL grammar, which no notebook needs.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    app(prog_name="msmodel")


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except OSError as error:  # A full disk, say, or a notebook that failed.
        _fail(str(error), FAILED)


def _fail(message: str, status: int) -> NoReturn:
    sys.stdout.flush()
    print(message, file=sys.stderr)
    raise typer.Exit(status)


def _print_warnings(cautions: list[str]) -> None:
    for text in cautions:
        print(f"Warning: {text}")
