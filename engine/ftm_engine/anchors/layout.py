"""From links to a layout: each station's place, how sure it is, and what a user should know."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ftm_engine.anchors.links import Link
from ftm_engine.anchors.network import Network
from ftm_engine.anchors.rigidity import largest_rigid_part, largest_unique_part
from ftm_engine.anchors.shape import Shapes, find_shapes
from ftm_engine.anchors.tie import (
    aligned,
    choose_shape,
    contradicted,
    mirror_is_open,
    pin_shape,
    sigmas_m,
)
from ftm_engine.arrays import Bools, Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.units import Position

MAX_LINKED_STATIONS = 300

Status: TypeAlias = Literal["found", "agrees", "disagrees", "known", "unplaced"]
Frame: TypeAlias = Literal["known", "stated", "own"]

_STEADY_M = 0.1
_OUTLIER_SIGMAS = 3.5
_OFF_SIGMAS = 3.0
_SCALE_OFF = 0.15
_MOST_NAMED = 12


@dataclass(frozen=True)
class Placement:
    status: Status
    position_m: Position | None = None
    """None if unplaced."""
    sigma_m: float | None = None
    """The root mean square of the horizontal error to expect."""
    stated_m: Position | None = None
    off_m: float | None = None
    """The horizontal distance from the stated position."""
    links: int = 0
    ambiguous: bool = False
    """Whether the links fit another place about as well."""


@dataclass(frozen=True)
class FittedLink:
    link: Link
    residual_m: float | None = None
    """Its range less the distance between its stations as placed."""
    outlier: bool = False


@dataclass(frozen=True)
class Layout:
    stations: dict[int, Placement]
    links: list[FittedLink]
    frame: Frame
    """What it is tied to. Its own frame has a station at the origin and one on the x axis."""
    rigid: bool
    """Whether the links hold every station."""
    mirror_resolved: bool
    link_sigma_m: float
    warnings: tuple[str, ...]


def locate_stations(
    links: Sequence[Link],
    stated: Mapping[int, Position] | None = None,
    known: Mapping[int, Position] | None = None,
    *,
    link_sigma_m: float | None = None,
    tolerance_m: float = 1.0,
) -> Layout:
    """Work out where stations stand. Heights are taken as given.

    The result is tied to the `known` stations, or else to the `stated` ones that agree with the
    links. A stated position that is within `tolerance_m` always agrees.
    """
    stated, known = dict(stated or {}), dict(known or {})
    degree = Counter(station for link in links for station in (link.one, link.other))
    network, ids = _rigid_network(links, sorted(degree), stated | known)
    shapes = find_shapes(network, link_sigma_m)
    network, index = shapes.network, {station: k for k, station in enumerate(ids)}

    # Three stations at one x and y have not been measured: that is how a venue leaves them open.
    counts = Counter(position[:2] for position in stated.values())
    measured = {i: at for i, at in stated.items() if counts[at[:2]] < 3}
    frame: Frame = "known" if known else "stated" if measured else "own"
    tie = _tie(shapes, frame, ids, known or measured, tolerance_m)

    stations = {
        i: Placement(
            "known" if i in known else "unplaced",
            known.get(i),
            stated_m=measured.get(i),
            links=degree[i],
        )
        for i in sorted({*degree, *stated, *known})
    }
    for i, k in index.items():
        (x_m, y_m), sigma_m = tie.xy_m[k].tolist(), float(tie.sigma_m[k])
        off_m = math.dist((x_m, y_m), measured[i][:2]) if i in measured else None
        status: Status = "known" if i in known else "found" if off_m is None else "agrees"
        far = off_m is not None and off_m > max(tolerance_m, _OFF_SIGMAS * sigma_m)
        # A far stated position that passed its test is a second place that fits.
        ambiguous = bool(tie.ambiguous[k] or (far and frame == "stated" and not tie.wrong[k]))
        if tie.wrong[k] or (far and not ambiguous):
            status = "disagrees"
        position_m = x_m, y_m, float(network.height_m[k])
        stations[i] = Placement(
            status, position_m, sigma_m, measured.get(i), off_m, degree[i], ambiguous
        )

    fits = zip(network.residual_m(tie.xy_m).tolist(), tie.outlier.tolist(), strict=True)
    fitted = [
        FittedLink(link, *(next(fits) if link.one in index and link.other in index else ()))
        for link in links
    ]
    warnings = tie.warnings + _warnings(stations, frame, tie.mirror_open)
    if not stated and not known:
        warnings.append("no height is given, so all stations get z = 0.")
    rigid, sigma_m = all(at.position_m for at in stations.values()), shapes.link_sigma_m
    return Layout(stations, fitted, frame, rigid, not tie.mirror_open, sigma_m, tuple(warnings))


class _Tie(NamedTuple):
    xy_m: Floats
    sigma_m: Floats
    ambiguous: Bools
    wrong: Bools
    outlier: Bools
    mirror_open: bool
    warnings: list[str]


def _tie(
    shapes: Shapes, frame: Frame, ids: list[int], given: Mapping[int, Position], tolerance_m: float
) -> _Tie:
    network = shapes.network
    target_m = np.array([given[i][:2] if i in given else (math.nan,) * 2 for i in ids], float)
    tied = np.isfinite(target_m[:, 0])
    if frame != "own" and tied.sum() < 3:
        raise UnsuitableError(
            f"the tie needs 3 {frame} positions among the stations that the links hold "
            f"({_named(ids)}), and there are {tied.sum()}. Give three with --known ID=X,Y,Z."
        )
    xy_m, ambiguous = choose_shape(shapes, target_m)
    outlier = np.abs(network.residual_m(xy_m)) > _OUTLIER_SIGMAS * network.sigma_m
    pinned, wrong, warnings = tied & (frame == "known"), np.zeros_like(tied), []
    # The distances between known stations hold the shape as links do.
    braces = np.argwhere(np.triu(np.outer(pinned, pinned), 1))
    holding = np.unique(np.sort(np.vstack([network.ends[~outlier], braces]), axis=1), axis=0)
    folding = ~largest_unique_part(holding, len(network))
    if frame == "own":
        target_m, tied = _own_frame(xy_m), ~tied
    else:
        wrong[tied] = contradicted(network.among(tied), xy_m[tied], target_m[tied], tolerance_m)
        warnings = _tie_warnings(frame, xy_m[tied], target_m[tied], wrong[tied])
    if frame == "stated" and not warnings:
        for doubtful in (wrong, ambiguous | folding):
            if (tied & ~doubtful).sum() >= 3:
                tied = tied & ~doubtful
    if frame == "known":
        (xy_m, ambiguous), wrong[:] = pin_shape(shapes, target_m), False
        mirror_open = bool((ambiguous | pinned).all() and ambiguous.any())
    else:
        xy_m = aligned(xy_m, target_m, tied)
        mirror_open = frame == "own" or mirror_is_open(xy_m, target_m, tied, shapes.link_sigma_m)
    sigma_m = sigmas_m(network, xy_m, tied, pinned)
    return _Tie(
        xy_m, sigma_m, (ambiguous | folding) & ~pinned, wrong, outlier, mirror_open, warnings
    )


def _rigid_network(
    links: Sequence[Link], ids: list[int], given: Mapping[int, Position]
) -> tuple[Network, list[int]]:
    if len(ids) > MAX_LINKED_STATIONS:
        raise UnsuitableError(
            f"the links join {len(ids):,} stations, and the limit is {MAX_LINKED_STATIONS}. "
            "Work on one floor or wing at a time."
        )
    pairs = np.array([(link.one, link.other) for link in links], np.int64).reshape(-1, 2)
    ends = np.searchsorted(ids, pairs)
    if not links or (rigid := largest_rigid_part(ends, len(ids))).sum() < 3:
        raise UnsuitableError(
            f"the link graph is not rigid: its {len(links)} links hold no three stations in a "
            "fixed shape. Measure more links; each station needs three."
        )
    usual_m = float(np.median([at[2] for at in given.values()])) if given else 0.0
    height_m = np.array([given[i][2] if i in given else usual_m for i in ids], float)
    # Ranges that scatter come by several paths, and then their median is off as well.
    spread_m = np.array([link.spread_m for link in links])
    relative = np.maximum(spread_m / max(float(np.median(spread_m)), _STEADY_M), 1.0)
    network = Network(height_m, ends, np.array([link.range_m for link in links]), relative)
    return network.among(rigid), np.array(ids)[rigid].tolist()


def _own_frame(xy_m: Floats) -> Floats:
    """The first station at the origin, the second on the x axis, and most of the rest above it."""
    place = (xy_m - xy_m[0]) @ (1, 1j)
    place *= np.exp(-1j * np.angle(place[1]))
    return np.column_stack([place.real, place.imag * math.copysign(1, place.imag.sum())])


def _tie_warnings(frame: Frame, xy_m: Floats, target_m: Floats, wrong: Bools) -> list[str]:
    one, other = np.triu_indices(len(xy_m), 1)
    found_m, given_m = (np.hypot(*(at[one] - at[other]).T) for at in (xy_m, target_m))
    scale = float(np.median(found_m / np.maximum(given_m, 1e-3)))
    warnings = []
    if 2 * wrong.sum() > len(wrong) or (wrong.any() and (frame == "known" or len(wrong) == 3)):
        warnings.append(
            f"the {frame} positions do not fit the links, and too few agree to say which are "
            "wrong, so the tie is doubtful. Check them and their ids."
        )
    if warnings and abs(scale - 1) > _SCALE_OFF:
        warnings.append(
            f"the links are {scale:.3g} times as long as the {frame} positions have them. Check "
            "the units and the calibration."
        )
    return warnings


def _warnings(stations: Mapping[int, Placement], frame: Frame, mirror_open: bool) -> list[str]:
    warnings = [
        f"station {i} stands {at.off_m:.1f} m from its stated position. Check that position."
        for i, at in stations.items()
        if at.status == "disagrees"
    ]
    if unplaced := [i for i, at in stations.items() if at.status == "unplaced"]:
        warnings.append(
            f"the link graph is not rigid: it does not hold station {_named(unplaced)}. Each "
            "needs links to three placed stations, and beacons must be heard both ways."
        )
    if ambiguous := [i for i, at in stations.items() if at.ambiguous]:
        warnings.append(
            f"the mirror is unresolved for station {_named(ambiguous)}: the links fit another "
            "place as well. Add a link to a station off the line of its neighbours."
        )
    if frame == "own":
        warnings.append(
            "nothing ties the stations to the building, so the origin, the direction and the "
            "mirror are unresolved. Give three stations with --known ID=X,Y,Z."
        )
    elif mirror_open:
        warnings.append(
            f"the mirror is unresolved: the layout's mirror image fits the {frame} positions as "
            "well. Give three --known stations that are far from one line."
        )
    return warnings


def _named(ids: Iterable[int]) -> str:
    names = [str(i) for i in ids]
    return ", ".join(names[:_MOST_NAMED] + ["…"] * (len(names) > _MOST_NAMED))
