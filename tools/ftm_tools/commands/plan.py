"""`ftm plan`: where the stations go, and what they will give."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_engine.errors import FtmError, UnsuitableError
from ftm_tools.options import (
    FILE,
    METRES,
    CommaList,
    Number,
    Whole,
    check_outputs,
    height_option,
    json_option,
    output_option,
    plot_option,
    print_json,
)
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_engine.planning.site import Mode, Rectangle

_log = logging.getLogger(__name__)
_SIGMA = Number(1e-4, 1e3)
_CELLS = 12_000


@click.command("plan")
@click.argument("venue_path", metavar="VENUE", type=FILE)
@click.option(
    "--mode",
    type=click.Choice(["two-way", "first-fix", "tracking"]),
    default="two-way",
    help="Ranges; or broadcasts, with unknown or with tracked clocks.",
)
@click.option("--at", type=CommaList(METRES, 2), metavar="X,Y", help="Give the bound here alone.")
@click.option("--area", type=CommaList(METRES, 4), metavar="X0,Y0,X1,Y1", help="Where clients go.")
@height_option(help="The client's height.  [default: the venue's, or 1.4]")
@click.option(
    "--sigma",
    "sigma_m",
    type=_SIGMA,
    metavar="M",
    help="The noise on a clear path to the client.  [default: 0.8]",
)
@click.option(
    "--link-sigma",
    "link_sigma_m",
    type=_SIGMA,
    metavar="M",
    help="The noise between two stations.  [default: twice --sigma]",
)
@click.option(
    "--clock-sigma",
    "clock_sigma_m",
    type=Number(0, 1e3),
    metavar="M",
    help="A tracked clock's error.  [default: half of --sigma]",
)
@click.option(
    "--doubling-walls",
    type=Number(0.1),
    metavar="N",
    help="So many walls double the noise.  [default: 4]",
)
@click.option(
    "--reach",
    "reach_m",
    type=Number(0.1),
    metavar="M",
    help="Nothing is heard from further.  [default: 100]",
)
@click.option(
    "--rate",
    type=Number(1e-3, 1e3),
    default=1.0,
    metavar="HZ",
    help="Each client's fixes a second, for the capacity.",
)
@click.option("--place", type=Whole(1), metavar="N", help="Choose places for N stations.")
@click.option("--target", type=_SIGMA, metavar="M", help="Place the fewest for this RMS bound.")
@click.option("--spots", type=FILE, help="A CSV of the places allowed: x, y and perhaps z.")
@click.option(
    "--station-height",
    type=METRES,
    default=2.2,
    metavar="Z",
    help="The height of a place that has no z.",
)
@click.option("--keep", is_flag=True, help="Leave the venue's stations, and place more.")
@output_option(help="Write the venue with the placed stations here.")
@plot_option(help="Draw the bounds on the floor plan here.")
@json_option
def command(
    venue_path: Path,
    mode: "Mode",
    at: tuple[float, float] | None,
    area: "Rectangle | None",
    height: float | None,
    plot: Path | None,
    as_json: bool,
    rate: float,
    place: int | None,
    target: float | None,
    spots: Path | None,
    station_height: float,
    keep: bool,
    output: Path | None,
    **air: float | None,
) -> None:
    """Bound a venue's error, or choose where its stations go.

    The bounds are for one fix from one measurement of each station, with Gaussian noise.
    """
    import numpy as np

    from ftm_engine._imports import load
    from ftm_engine.formats.venue_file import read_venue, write_venue
    from ftm_engine.planning import placement
    from ftm_engine.planning.faults import find_faults
    from ftm_engine.planning.forecast import forecast
    from ftm_engine.planning.site import Air, Site
    from ftm_engine.planning.spots_file import read_spots
    from ftm_tools.reports.plan import print_summary, summarise

    placing = bool(place or target)
    if place and target:
        raise click.UsageError("give --place or --target, not both.")
    if (spots or keep or output) and not placing:
        raise click.UsageError("--spots, --keep and -o need --place or --target. --plot draws.")
    if area and not (area[0] < area[2] and area[1] < area[3]):
        raise click.UsageError("--area is the smallest x and y, then the largest.")
    venue = read_venue(venue_path)
    check_outputs(output, plot, venue_path, spots, venue=venue)
    try:
        site = Site.of(venue, mode, Air(**{k: v for k, v in air.items() if v is not None}), area)
        site = site if height is None else replace(site, height_m=height)
        grid = site.grid(_CELLS)
        if placing:
            kept_m = list(venue.positions.values()) if keep else []
            spots_m = (
                read_spots(spots, station_height)
                if spots
                else placement.spots_anywhere(site, station_height)
            )
            with progress("Placing stations") as report:
                if target:
                    placed_m = placement.place_fewest(site, spots_m, target, grid, kept_m, report)
                else:
                    placed_m = placement.place(site, spots_m, place or 0, kept_m, report)
            venue = placement.with_stations(venue, placed_m, keep)
        stations_m = np.array(list(venue.positions.values()))
        points_m = np.array([[*at, site.height_m]]) if at else grid.points_m
        bounds = forecast(site, stations_m, points_m)
    except UnsuitableError as error:
        raise FtmError(f"{venue_path}: {error}") from error
    faults = find_faults(site, venue.positions, grid.points_m)
    for fault in faults:
        _log.warning("%s", fault.message)
    if site.plan is None:
        _log.info("The venue has no floor plan, so walls are not counted.")
    if output:
        write_venue(output, venue)
    if plot:
        title = f"{venue.name or venue_path.name}: {mode}, σ = {site.air.sigma_m:g} m"
        everywhere = forecast(site, stations_m, grid.points_m) if at else bounds
        load("ftm_tools.plots.bounds:plot_bounds")(plot, title, venue, grid, everywhere, faults)
    summary = summarise(venue, site, points_m if at else grid, bounds, faults, rate)
    if as_json:
        print_json(summary)
    else:
        print_summary(summary, placing)
