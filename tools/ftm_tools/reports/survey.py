"""What `ftm survey` prints."""

import logging
import math

import numpy as np

from ftm_engine.survey.learn import LEAST_SAMPLES
from ftm_engine.survey.model import Survey
from ftm_tools.tables import print_table

_log = logging.getLogger(__name__)


def print_models(survey: Survey, unit: str) -> None:
    rows = []
    for name, arrays in survey.models.items():
        if name == "gait":
            gain, turn = arrays["gain"]
            holds = f"stride gain {gain:.3f}; x lies {-math.degrees(turn):+.0f}° from magnetic east"
            rows.append([name, holds, ""])
        elif (heard := arrays.get("names", arrays.get("station"))) is not None:
            errors = " / ".join(f"{error:.2f}" for error in arrays.get("validation", [])[1:])
            rows.append([name, f"{len(heard):,} access points", errors])
    if rows:
        header = ["model", "holds", f"cross-validated, 67% / 95% ({unit})"]
        shown = 3 if any(row[2] for row in rows) else 2
        print_table(header[:shown], [row[:shown] for row in rows], "Learned models")


def print_stations(survey: Survey, stations: set[int]) -> None:
    rows = []
    for number, station in enumerate(survey.station.tolist()):
        nodes = survey.grid(number).reshape(-1, 4)
        if len(walked := nodes[nodes[:, 0] > 0.5]):
            stations = stations - {station}
            area_m2 = len(walked) * survey.grid_m[number, 2] ** 2
            bias = "{:+.1f} to {:+.1f}".format(*np.percentile(walked[:, 1], [5, 95]))
            typical = (f"{value:.2f}" for value in np.median(walked[:, 2:], axis=0))
            rows.append([str(station), f"{area_m2:,.0f}", bias, *typical])
    header = ("station", "area (m²)", "bias, 5 to 95% (m)", "uncertainty (m)", "noise (m)")
    print_table(header, rows, f"Surveyed {len(rows)} {survey.kind} stations")
    if stations:
        names = ", ".join(map(str, sorted(stations)))
        _log.warning("Left out, with under %d usable rows: station %s.", LEAST_SAMPLES, names)
