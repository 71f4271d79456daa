"""`ftm campaign`: many runs, on local processes or a Dask cluster."""

from pathlib import Path

import click

from ftm_engine.errors import FtmError
from ftm_tools.options import FILE_OR_FOLDER, jobs_option, methods_option, out_option
from ftm_tools.progress import progress


@click.command("campaign")
@click.argument("path", metavar="CAMPAIGN", type=FILE_OR_FOLDER)
@out_option(default="campaign-out", help="The folder to write, or to go on in.")
@methods_option(help="Run these methods, in place of the campaign's.")
@jobs_option
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
def command(
    path: Path, out: Path, methods: tuple[str, ...], jobs: int | None, dask: str | None
) -> None:
    """Score methods over many seeds, settings or recordings.

    CAMPAIGN is a campaign file, or a folder of database CSVs with truth. After an interruption,
    the same command goes on where it stopped.
    """
    from ftm_tools.campaign.definition import read_runs
    from ftm_tools.campaign.journal import complete
    from ftm_tools.campaign.results import print_means, write_results

    if jobs and dask:
        raise click.UsageError("give --jobs or --dask, not both.")
    results = out / "results.csv"
    runs = read_runs(path, methods, besides=results.resolve())
    if results.exists() and not (out / "runs.sqlite").exists():
        raise FtmError(f"{results} is not an earlier campaign's. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    with progress(f"{len(runs):,} runs") as report:
        outcomes = complete(runs, out / "runs.sqlite", jobs, dask, report)
    write_results(results, runs, outcomes)
    print_means(runs, outcomes)
    if all("error" in outcome for outcome in outcomes):
        raise FtmError(f"no run gave a result. {results} says why.")
    click.echo(f"Every run is in {results}.", err=True)
