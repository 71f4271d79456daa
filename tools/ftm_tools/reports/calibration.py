"""What `ftm calibrate` prints."""

from pathlib import Path

import click

from ftm_engine.calibration import Fit
from ftm_tools.tables import print_table


def print_fits(fits: dict[int, Fit], written: Path | None) -> None:
    header = "station", "GHz", "MHz", "ranges", "outliers", "span", "offset", "scale"
    rows = [
        (
            str(station),
            fit.calibration.band or "any",
            str(fit.calibration.width_mhz or "any"),
            f"{fit.ranges:,}",
            f"{fit.outliers:,}",
            f"{fit.span_m:.1f}",
            f"{fit.calibration.offset_m:+.2f}",
            f"{fit.calibration.scale:.3f}" if fit.has_scale else "-",
            f"{fit.before_m:.2f}",
            f"{fit.after_m:.2f}",
        )
        for station, fit in fits.items()
    ]
    print_table([*header, "before", "after"], rows)
    click.echo("In metres. Before and after are the median errors of these same ranges.")
    if not all(fit.has_scale for fit in fits.values()):
        click.echo("-: only an offset was fitted. A scale needs ranges from near and far.")
    click.echo(f"Stored in {click.format_filename(written)}." if written else "Nothing was stored.")


def fits_as_json(fits: dict[int, Fit], written: Path | None) -> dict[str, object]:
    stations = [
        {"id": station, **fit.calibration.model_dump()}
        | {name: value for name, value in vars(fit).items() if name != "calibration"}
        for station, fit in fits.items()
    ]
    return {"stations": stations, "stored_in": written and str(written)}
