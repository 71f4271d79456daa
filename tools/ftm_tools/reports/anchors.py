"""What `ftm anchors` prints."""

import dataclasses
from pathlib import Path

import click

from ftm_engine.anchors.layout import Layout
from ftm_tools.tables import print_table

_TIED = {
    "known": "Tied to the known stations.",
    "stated": "Tied to the stated positions.",
    "own": "Tied to nothing.",
}


def print_layout(layout: Layout) -> None:
    def metres(*values: float | None) -> list[str]:
        return ["" if value is None else f"{value:z.2f}" for value in values]

    rows = [
        (
            str(station),
            *metres(*(at.position_m or (None,) * 3), at.sigma_m, at.off_m),
            str(at.links),
            f"{at.status}, ambiguous" if at.ambiguous else at.status,
        )
        for station, at in layout.stations.items()
    ]
    print_table(["station", "x", "y", "z", "sigma", "from stated", "links", "verdict"], rows)
    click.echo(
        f"In metres. {_TIED[layout.frame]} {len(layout.links):,} links, with an error of about "
        f"{layout.link_sigma_m:.2f} m."
    )
    for fit in layout.links:
        if fit.outlier:
            click.echo(
                f"The link {fit.link.one}-{fit.link.other} is off by {fit.residual_m:+.1f} m, and "
                "counts for little."
            )


def layout_as_json(layout: Layout, output: Path | None) -> dict[str, object]:
    return vars(layout) | {
        "stations": [{"id": i, **dataclasses.asdict(at)} for i, at in layout.stations.items()],
        "links": [
            {**vars(fit.link), "residual_m": fit.residual_m, "outlier": fit.outlier}
            for fit in layout.links
        ],
        "stored_in": output and str(output),
    }
