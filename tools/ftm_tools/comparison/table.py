"""A comparison in words and figures, the same for the terminal and the report."""

from ftm_tools.comparison.ranking import Comparison, Result

_CAUSES = {"unfit": "Not run", "refused": "Refused", "crashed": "Crashed"}


def table(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """The header, and a row a method. Columns that no method fills are left out."""
    rows = [_cells(result, comparison.unit) for result in comparison.results]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    return header, [[row[name] for name in header] for row in rows]


def reasons(comparison: Comparison) -> list[tuple[str, list[str], str]]:
    """Why methods have no figures: what happened, to which methods, and the reason."""
    groups: dict[tuple[str, str], list[str]] = {}
    for left in comparison.left_out:
        groups.setdefault((_CAUSES[left.cause], left.reason), []).append(left.method)
    return [(cause, methods, reason) for (cause, reason), methods in groups.items()]


def legend(comparison: Comparison) -> str:
    speed = "Speed is input rows in a second of one core, without compiling or start-up."
    if not comparison.scored:
        return f"The input has no truth at these fixes, so there are no errors. {speed}"
    cells = " Give a cell's size with --cell for metres." * (comparison.unit != "m")
    return (
        f"Errors are in 2-D, over each method's own fixes.{cells} "
        f"The stated ellipse should hold the truth for 95%. {speed}"
    )


def _cells(result: Result, unit: str) -> dict[str, str]:
    score, figures = result.score, ["", "", "", ""]
    if score:
        errors = score.horizontal
        figures = [f"{e:,.2f}" for e in (errors.p50_m, errors.p67_m, errors.p95_m, errors.max_m)]
    inside = score.inside_ellipse_95 if score else None
    return {
        "method": result.method,
        **dict(zip((f"50% ({unit})", "67%", "95%", "max"), figures, strict=True)),
        "in ellipse": "" if inside is None else f"{inside:.0%}",
        "coverage": f"{result.coverage:.1%}",
        "rows/s": f"{float(f'{result.rows_per_s:.2g}'):,.0f}",
        "given": ", ".join(result.given),
    }
