"""`ftm fit`: a recording with truth in, a scenario that resembles it out."""

from pathlib import Path

import click

from ftm_engine.errors import FtmError, UnsuitableError
from ftm_tools.options import FILE, check_outputs, output_option, plot_option
from ftm_tools.progress import progress

_PERCENTILES = (1, 5, 25, 50, 75, 95, 99)
_UNSEEN_SEED = 1000


@click.command("fit")
@click.argument("path", metavar="INPUT", type=FILE)
@output_option(required=True, help="The scenario file to write, for `ftm simulate`.")
@plot_option(help="Draw real and simulated residuals side by side here.")
def command(path: Path, output: Path, plot: Path | None) -> None:
    """Fit the simulator to a database CSV with truth."""
    import numpy as np

    from ftm_engine._imports import load
    from ftm_engine.formats.database import read_database
    from ftm_engine.formats.toml_file import write_toml
    from ftm_engine.sim.fit import fit_scenario, residuals_of, twin_residuals
    from ftm_tools.tables import print_table

    check_outputs(output, plot, path)
    recording = read_database(path)
    try:
        with progress(f"Fitting to {path.name}") as report:
            twin = fit_scenario(recording, report)
    except UnsuitableError as error:
        raise FtmError(f"{path}: {error}") from error
    write_toml(output, twin)
    walks = {"real": [residuals_of(recording)], "simulated": twin_residuals(twin, _UNSEEN_SEED)}
    rows = []
    for name, residuals in walks.items():
        errors_m = np.concatenate([walk.error_m for walk in residuals])
        rows.append([name, *(f"{value:+.2f}" for value in np.percentile(errors_m, _PERCENTILES))])
    print_table(["", *(f"{p}%" for p in _PERCENTILES)], rows, "The client's residuals (m)")
    if plot:
        load("ftm_tools.plots.residuals:plot_residuals")(plot, path.name, walks)
