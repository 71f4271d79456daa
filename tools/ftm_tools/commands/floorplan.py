"""`ftm floorplan`: a picture of what the trackers take from a venue's image."""

from pathlib import Path

import click

from ftm_engine.errors import InputError
from ftm_tools.options import FILE, check_outputs, output_option


@click.command("floorplan")
@click.argument("venue_path", metavar="VENUE", type=FILE)
@output_option(required=True, help="The picture to write, such as walls.png.")
@click.option("--graph", is_flag=True, help="Also draw the graph that particle-graph moves on.")
def command(venue_path: Path, output: Path, graph: bool) -> None:
    """Draw the walls and the outline found in a venue's floor plan."""
    from ftm_engine.floorplan.extract import extract_floor_plan
    from ftm_engine.floorplan.graph import voronoi_graph
    from ftm_engine.formats.venue_file import read_venue
    from ftm_tools.plots.floorplan import plot_floor_plan

    venue = read_venue(venue_path)
    if venue.map is None:
        raise InputError(
            venue_path, "the venue has no floor plan", "Add a [map] with image, x and y."
        )
    check_outputs(None, output, venue_path, venue=venue)
    plan = extract_floor_plan(venue.map)
    title, lines = venue.name or venue_path.name, voronoi_graph(plan) if graph else None
    plot_floor_plan(output, title, venue.map, venue.positions, plan, lines)
    cell_m2 = plan.cell_m**2
    area = f"The outline holds {plan.inside.sum() * cell_m2:,.0f} m². " if plan.has_outline else ""
    click.echo(f"{area}Walls cover {plan.walls.sum() * cell_m2:,.0f} m². Drawn in {output}.")
