"""`ftm survey`: recordings with truth in, what can be learned from them out."""

from pathlib import Path

import click

from ftm_engine.errors import FtmError, UnsuitableError
from ftm_tools.options import (
    FILE,
    FILE_OR_FOLDER,
    check_outputs,
    height_option,
    output_option,
    plot_option,
    venue_option,
)


@click.command("survey")
@click.argument("paths", metavar="WALK...", type=FILE, nargs=-1, required=True)
@output_option(required=True, help="The survey file to write.")
@venue_option(
    type=FILE_OR_FOLDER,
    help="Use this venue's floor plan, client height, station positions and calibrations.",
)
@height_option(help="The client's height, where the truth has none.")
@plot_option(help="Draw what was learned here.")
def command(
    paths: tuple[Path, ...],
    output: Path,
    venue_path: Path | None,
    height: float | None,
    plot: Path | None,
) -> None:
    """Learn a venue from walks, for `ftm locate --survey`.

    Each WALK is a database CSV, a fingerprint table or a phone walk. Databases teach each
    station's error by place, and much less of it without truth. All but broadcast ones also
    train the learned methods, which need truth.
    """
    from ftm_engine._imports import load
    from ftm_engine.formats.floor_files import read_any_venue
    from ftm_engine.survey.file import write_survey
    from ftm_engine.survey.sources import with_sources
    from ftm_engine.trackers.learned.training import labelled_looks, learn_signals, one_kind
    from ftm_tools.reports.survey import print_models, print_stations
    from ftm_tools.workflows.input_kinds import unit_of, venue_beside
    from ftm_tools.workflows.survey import learn_stations, read_walk, walk_in_venue

    venue = read_any_venue(venue_path) if venue_path else None
    plan = venue.map if venue else None
    check_outputs(output, plot, *paths, venue_path, venue=venue)
    as_read = {path: read_walk(path) for path in paths}
    walks = {path: walk_in_venue(walk, venue) for path, walk in as_read.items()}
    recordings = list(walks.values())
    try:
        has_stations = one_kind(recordings) in ("broadcast", "two-way")
        survey = learn_stations(walks, venue, height) if has_stations else learn_signals(recordings)
    except UnsuitableError as error:
        names = ", ".join(map(str, paths[:3]))
        more = f" and {len(paths) - 3} more" if len(paths) > 3 else ""
        raise FtmError(f"{names}{more}: {error}") from error
    write_survey(output, with_sources(survey, (walk.measurements for walk in as_read.values())))
    if has_stations:
        print_stations(survey, {station for w in recordings for station in w.measurements.stations})
    print_models(survey, unit_of(survey.kind))
    if plot and has_stations:
        load("ftm_tools.plots.survey:plot_survey")(plot, output.name, survey, plan)
    elif plot:
        venue = venue or venue_beside(paths[0], survey.kind)
        _, places = labelled_looks(recordings)
        check_outputs(None, plot, venue=venue)
        draw = load("ftm_tools.plots.run:plot_places")
        draw(plot, output.name, places, venue.map if venue else None, unit_of(survey.kind))
