"""How good fixes are, against the truth."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.signals import Observations
from ftm_engine.truth import Recording, Truth

ELLIPSE_95 = -2 * math.log(0.05)
"""The squared Mahalanobis distance within which 95% of a 2-D Gaussian lies."""


@dataclass(frozen=True)
class Errors:
    """A summary of distances from the truth. Percentiles interpolate linearly."""

    p50_m: float
    p67_m: float
    p90_m: float
    p95_m: float
    max_m: float
    mean_m: float
    rmse_m: float

    @classmethod
    def of(cls, distances_m: Floats) -> "Errors":
        percentiles = np.percentile(distances_m, [50, 67, 90, 95, 100]).tolist()
        p50, p67, p90, p95, largest = percentiles
        rmse = math.sqrt(np.mean(distances_m**2))
        return cls(p50, p67, p90, p95, largest, float(distances_m.mean()), rmse)


@dataclass(frozen=True)
class Score:
    fixes: int
    scored: int
    """The fixes whose row has a true position."""
    client_rows: int
    coverage: float
    """The share of the client's rows that have a fix."""
    horizontal: Errors
    spatial: Errors | None
    """In 3-D; None if the true height is unknown."""
    inside_ellipse_95: float | None
    """How often the stated 95% ellipse holds the truth; None if the fixes state none."""


def evaluate(fixes: Fixes, recording: Recording[Observations]) -> Score:
    """Score fixes against the truth at the rows that they name."""
    errors_m = position_errors(fixes, recording.truth)
    known = np.isfinite(errors_m[:, 0] + errors_m[:, 1])
    if not known.any():
        cause = "no row with a fix has a true position" if len(fixes) else "there are no fixes"
        raise UnsuitableError(f"{cause}, so there is nothing to score.")
    client_rows = recording.measurements.row[recording.measurements.by_client]
    spatial_m = np.linalg.norm(errors_m, axis=1)
    spatial_m = spatial_m[np.isfinite(spatial_m)]
    distances = _mahalanobis_squared(fixes[known], errors_m[known])
    return Score(
        fixes=len(fixes),
        scored=int(known.sum()),
        client_rows=len(client_rows),
        coverage=float(np.isin(client_rows, fixes.row).mean()) if len(client_rows) else 0.0,
        horizontal=Errors.of(np.hypot(errors_m[known, 0], errors_m[known, 1])),
        spatial=Errors.of(spatial_m) if len(spatial_m) else None,
        inside_ellipse_95=(
            float(np.mean(distances <= ELLIPSE_95)) if np.isfinite(distances).any() else None
        ),
    )


def in_metres(
    fixes: Fixes, recording: Recording[Observations], cell_m: float
) -> tuple[Fixes, Recording[Observations]]:
    """The fixes and truth of a fingerprint table, whose x and y count cells of this size."""
    scale = np.array([cell_m, cell_m, 1.0])
    truth = replace(recording.truth, position_m=scale * recording.truth.position_m)
    fixes = replace(fixes, position_m=scale * fixes.position_m, sigma_m=scale * fixes.sigma_m)
    return fixes, replace(recording, truth=truth)


def position_errors(fixes: Fixes, truth: Truth) -> Floats:
    """Each fix minus the truth at its row; NaN where that is unknown."""
    if not (there := np.isin(fixes.row, truth.row)).all():
        raise UnsuitableError(
            f"a fix names row {fixes.row[there.argmin()]}, which is not among the recording's "
            f"{len(truth)} rows. Use the recording that the fixes came from."
        )
    return fixes.position_m - truth.at(fixes.row).position_m


def _mahalanobis_squared(fixes: Fixes, errors_m: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        u, v = (errors_m[:, :2] / fixes.sigma_m[:, :2]).T
        squared: Floats = (u * u - 2 * fixes.rho_xy * u * v + v * v) / (1 - fixes.rho_xy**2)
    return squared
