"""`ftm venue`: a floor's published files in, a venue file out."""

from pathlib import Path

import click

from ftm_tools.options import FOLDER, check_outputs, output_option


@click.command("venue")
@click.argument("folder", metavar="DIR", type=FOLDER)
@output_option(required=True, help="The venue file to write.")
def command(folder: Path, output: Path) -> None:
    """Make a venue file from a folder of floor files.

    DIR holds floor_info.json and floor_image.png, and perhaps geojson_map.json with the walkways.
    The venue names the image where it lies.
    """
    from ftm_engine.formats.floor_files import IMAGE, INFO, SHAPES, read_floor
    from ftm_engine.formats.venue_file import write_venue

    check_outputs(output, None, *(folder / name for name in (INFO, IMAGE, SHAPES)))
    write_venue(output, read_floor(folder))
