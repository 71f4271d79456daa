"""`ftm venue`: a floor's published files in, a venue file out."""

from pathlib import Path

import click

from ftm_tools.options import FILE, FOLDER, refuse_overwriting


@click.command("venue")
@click.argument("folder", type=FOLDER)
@click.option("-o", "--output", type=FILE, required=True, help="The venue file to write.")
def command(folder: Path, output: Path) -> None:
    """Make a venue file of a FOLDER with floor_info.json and floor_image.png.

    It names the image in place, and geojson_map.json beside that gives the walkways.
    """
    from ftm_engine.formats.floor_files import IMAGE, INFO, SHAPES, read_floor
    from ftm_engine.formats.venue_file import write_venue

    refuse_overwriting(output, *(folder / name for name in (INFO, IMAGE, SHAPES)))
    write_venue(output, read_floor(folder))
