"""What `ftm plan` prints."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.planning.capacity import BEACON_HZ, RANGES_A_FIX, capacity
from ftm_engine.planning.faults import Fault
from ftm_engine.planning.forecast import Forecast, share_within
from ftm_engine.planning.placement import TARGET_SHARE
from ftm_engine.planning.site import Grid, Site
from ftm_engine.venue import Venue
from ftm_tools.tables import print_table

_BOUNDS = {"rms_m": "RMS bound", "cep_m": "CEP (50%)", "cep95_m": "95% radius"}


def summarise(
    venue: Venue,
    site: Site,
    where: Grid | Floats,
    bounds: Forecast,
    faults: Sequence[Fault],
    fixes_hz: float,
) -> dict[str, Any]:
    """The figures over a grid or at one point. A bound that does not exist is None."""
    values = dict(zip(_BOUNDS, (bounds.rms_m, bounds.cep_m(), bounds.cep_m(0.95)), strict=True))

    def on(share: float) -> dict[str, float | None]:
        within = {key: share_within(bound_m, share) for key, bound_m in values.items()}
        return {key: value if math.isfinite(value) else None for key, value in within.items()}

    summary: dict[str, Any] = {"mode": site.mode, "sigma_m": site.air.sigma_m, **on(0.5)}
    if isinstance(where, Grid):
        coverage = float(np.isfinite(bounds.rms_m).mean())
        summary |= {"p90": on(TARGET_SHARE), "area_m2": where.area_m2, "coverage": coverage}
    else:
        summary |= {"at_m": where[0, :2].tolist(), "heard": int(bounds.heard[0])}
    return summary | {
        "stations": [{"id": i, "position_m": at} for i, at in venue.positions.items()],
        "capacity": {"fixes_hz": fixes_hz, **dataclasses.asdict(capacity(venue, fixes_hz))},
        "warnings": [
            {"kind": f.kind, "stations": f.stations, "message": f.message} for f in faults
        ],
    }


def print_summary(summary: dict[str, Any], list_stations: bool) -> None:
    stations = summary["stations"]
    if list_stations:
        rows = [[str(s["id"]), *(f"{v:.2f}" for v in s["position_m"])] for s in stations]
        print_table(["station", "x (m)", "y (m)", "z (m)"], rows)
        print()
    title = f"{summary['mode']}, {len(stations)} stations, σ = {summary['sigma_m']:g} m: "
    if "at_m" in summary:
        title += f"the client hears {summary['heard']}"
        columns = {"at ({:g}, {:g})".format(*summary["at_m"]): summary}
    else:
        title += f"a fix on {summary['coverage']:.0%} of {summary['area_m2']:,.0f} m²"
        columns = {"on half of the area": summary, f"on {TARGET_SHARE:.0%} of it": summary["p90"]}
    rows = [[name, *(_metres(c[key]) for c in columns.values())] for key, name in _BOUNDS.items()]
    print_table(["", *columns], rows, title)
    print()
    served = summary["capacity"]
    two_way = f"{served['two_way_clients']:,}, limited by {served['two_way_limit']}"
    rows = [
        [f"two-way, {RANGES_A_FIX} ranges a fix", two_way],
        [f"broadcast, {BEACON_HZ:g} beacons a second", "any number"],
    ]
    rows[0].append(f"{served['two_way_airtime_a_client']:.2%} for each client")
    rows[1].append(f"{served['broadcast_airtime']:.2%} in all")
    print_table(["mode", "clients", "airtime"], rows, f"Capacity at {served['fixes_hz']:g} Hz")


def _metres(value: float | None) -> str:
    return "no fix" if value is None else f"{value:.2f} m"
