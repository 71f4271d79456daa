"""What `ftm evaluate` prints."""

import dataclasses

import click

from ftm_engine.metrics import Score
from ftm_tools.tables import print_table


def print_score(score: Score, unit: str) -> None:
    print_table(
        [f"error ({unit})", "50%", "67%", "90%", "95%", "max", "mean", "RMSE"],
        [
            [label, *(f"{value:.3f}" for value in dataclasses.astuple(errors))]
            for label, errors in (("2-D", score.horizontal), ("3-D", score.spatial))
            if errors
        ],
    )
    click.echo(f"\nCoverage: {score.coverage:.1%} of {score.client_rows:,} client rows have a fix.")
    if unit != "m":
        click.echo("Errors count the table's grid cells. Give their size with --cell for metres.")
    if score.scored < score.fixes:
        click.echo(f"Only {score.scored:,} of the {score.fixes:,} fixes have a true position.")
    if score.inside_ellipse_95 is not None:
        click.echo(f"The stated 95% ellipse holds the truth for {score.inside_ellipse_95:.1%}.")
