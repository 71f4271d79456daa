"""What is wrong with a layout, beyond what its bound shows."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.measurements import MIN_STATIONS
from ftm_engine.planning.forecast import NEAREST, nearest_stations
from ftm_engine.planning.site import Site
from ftm_engine.units import Position

_THIN = 0.1
"""Stations are in a line if they spread across it by under this share of their spread along it."""
_STEERING = 4
"""A fix follows its nearest few stations, because far ones err by metres."""
_FAR_FLIP_M = 3.0
_TOLD_APART_SIGMAS = 3.0
_USUAL_WALL_SPACING_M = 2.25
"""On the public office plans. It stands in for a plan when judging what far stations can settle."""
_NOTABLE_SHARE = 0.01
_MOST_LINES = 4
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class Fault:
    kind: str
    """``too-few``, ``collinear``, ``mirror`` or ``isolated``."""
    stations: tuple[int, ...]
    message: str
    points: Bools = field(default_factory=lambda: np.zeros(0, np.bool_))
    """For a mirror, which of the points it concerns."""


def find_faults(site: Site, stations: Mapping[int, Position], points_m: Floats) -> list[Fault]:
    ids, stations_m = np.array(list(stations)), np.array(list(stations.values()))
    if len(ids) < MIN_STATIONS:
        message = f"a fix needs at least {MIN_STATIONS} stations, and the venue has {len(ids)}."
        return [Fault("too-few", tuple(stations), message)]
    faults = list(_isolated(site, ids, stations_m))
    if _line_through(stations_m)[2]:
        message = (
            "the stations are collinear, so every position has a mirror image across their line "
            "that fits as well. Move at least one well off the line."
        )
        return [Fault("collinear", tuple(stations), message), *faults]
    lines = _mirrors(site, stations_m, points_m)
    for members, points in lines[:_MOST_LINES]:
        if points.mean() >= _NOTABLE_SHARE:
            line = tuple(sorted(ids[sorted(members)].tolist()))
            faults.append(_mirror(f"{_named(line)} are", line, points))
    if rest := lines[sum(fault.kind == "mirror" for fault in faults) :]:
        points = np.any([points for _, points in rest], axis=0)
        if points.mean() >= _MOST_LINES * _NOTABLE_SHARE:
            faults.append(_mirror(f"{len(rest)} small groups of stations are each", (), points))
    return faults


def _mirror(subject: str, stations: tuple[int, ...], points: Bools) -> Fault:
    message = (
        f"{subject} nearly collinear, and on {points.mean():.0%} of the area a fix can flip to its "
        "mirror image across their line. Add a station nearby, a few metres off the line."
    )
    return Fault("mirror", stations, message, points)


def _isolated(site: Site, ids: Ints, stations_m: Floats) -> Iterator[Fault]:
    _, group = connected_components(np.isfinite(site.link_sigma_m(stations_m)), directed=False)
    if apart := tuple(ids[group != np.bincount(group).argmax()].tolist()):
        message = (
            f"{_named(apart)} cannot hear the rest. Broadcast mode needs a chain of links to tie "
            "all clocks together, so add a station in between."
        )
        yield Fault("isolated", apart, message)


def _mirrors(site: Site, stations_m: Floats, points_m: Floats) -> list[tuple[set[int], Bools]]:
    """Each line of stations, and the points whose image across it fits the ranges too."""
    index = nearest_stations(stations_m, points_m, NEAREST)
    near_m = stations_m[index]
    distance_m = np.linalg.norm(near_m - points_m[:, None], axis=2)
    sigma_m = site.sigma_m(points_m[:, None], near_m)
    if site.plan is None:
        sigma_m *= 1 + (distance_m / _USUAL_WALL_SPACING_M / site.air.doubling_walls) ** 2
    lines: list[tuple[set[int], Bools]] = []
    for three in map(list, itertools.combinations(range(min(_STEERING, index.shape[1])), 3)):
        centre_m, normal, thin = _line_through(near_m[:, three])
        across_m = np.einsum("pi,pi->p", points_m[:, :2] - centre_m, normal)
        image_m = points_m - np.pad(2 * across_m[:, None] * normal, ((0, 0), (0, 1)))
        misfit = (np.linalg.norm(near_m - image_m[:, None], axis=2) - distance_m) / sigma_m
        fits = np.linalg.norm(misfit, axis=1) < _TOLD_APART_SIGMAS
        heard = np.isfinite(sigma_m[:, three]).all(axis=1)
        flips = thin & heard & fits & (2 * np.abs(across_m) > _FAR_FLIP_M)
        triples = np.sort(index[:, three], axis=1)
        for triple in np.unique(triples[flips], axis=0):
            members, points = set(triple.tolist()), flips & (triples == triple).all(axis=1)
            for same in [line for line in lines if len(line[0] & members) >= 2]:
                members, points = members | same[0], points | same[1]
                lines = [line for line in lines if line is not same]
            lines.append((members, points))
    return sorted(lines, key=lambda line: -line[1].sum())


def _line_through(stations_m: Floats) -> tuple[Floats, Floats, Bools]:
    """For each set of stations: its centre, its line's normal, and whether it keeps to the line."""
    centre_m = stations_m[..., :2].mean(axis=-2)
    offset_m = stations_m[..., :2] - centre_m[..., None, :]
    spread_m2, axes = np.linalg.eigh(offset_m.swapaxes(-1, -2) @ offset_m)
    return centre_m, axes[..., 0], spread_m2[..., 0] <= _THIN**2 * spread_m2[..., 1]


def _named(ids: Iterable[int]) -> str:
    names = [str(station) for station in ids]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    if len(names) == 1:
        return f"station {names[0]}"
    return f"stations {', '.join(names[:-1])} and {names[-1]}"
