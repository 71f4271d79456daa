"""`ftm reproduce`: the papers' experiments, run again."""

import dataclasses
import tempfile
from pathlib import Path

import click

from ftm_tools.options import FOLDER, Whole, json_option, out_option, print_json
from ftm_tools.progress import progress
from ftm_tools.studies import STUDIES


@click.command("reproduce", epilog=f"The studies are {', '.join(STUDIES)}.")
@click.argument("studies", metavar="[STUDY]...", nargs=-1, type=click.Choice(STUDIES))
@click.option("--data", type=FOLDER, help="Also use Intel's public recordings under this folder.")
@out_option(help="Put the scenario files here. Those already here are used instead.")
@click.option("--seeds", type=Whole(1, 100), default=5, metavar="N", help="Walks for a figure.")
@json_option
@click.option("--markdown", is_flag=True, help="Print the table as docs/papers.md holds it.")
def command(
    studies: tuple[str, ...],
    data: Path | None,
    out: Path | None,
    seeds: int,
    as_json: bool,
    markdown: bool,
) -> None:
    """Run the papers' experiments, and compare the figures.

    With no STUDY, all are run. To vary one, run it with --out, edit its file there, and run the
    same command again.
    """
    from ftm_engine._imports import load
    from ftm_tools.studies import table
    from ftm_tools.studies.study import Materials
    from ftm_tools.tables import print_table

    if as_json and markdown:
        raise click.UsageError("give --json or --markdown, not both.")
    find = "ftm_tools.benchmarks.accuracy:find_public"
    public = load(find)(data, table.PUBLIC_FILES) if data else {}
    chosen, found = list(dict.fromkeys(studies or STUDIES)), []
    with tempfile.TemporaryDirectory() as scratch, progress("Reproducing") as report:
        materials = Materials(out or Path(scratch), seeds, public)
        table.lay_out(materials.folder)
        for done, study in enumerate(chosen):
            for finding in table.run(study, materials):
                found.append((study, finding))
                report(done / len(chosen))
    rows = [table.cells(study, finding) for study, finding in found]
    if as_json:
        fields = [{"study": study} | dataclasses.asdict(finding) for study, finding in found]
        print_json(fields)
    elif markdown:
        for cells in (table.HEADER, ["---"] * len(table.HEADER), *rows):
            click.echo(f"| {' | '.join(cells)} |")
    else:
        title = "docs/papers.md and --markdown give the reason for each gap."
        print_table(table.HEADER[:-1], (row[:-1] for row in rows), title)
