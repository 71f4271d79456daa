"""What the air does to a frame: whether it arrives, and how much longer its path seems."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from ftm_engine._imports import load
from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.sim._random import generator, hashed_uniform
from ftm_engine.sim.profiles import overlaid, profile
from ftm_engine.sim.walls import MOST_WALLS, Material, Wall, wall_table, wall_table_of_map
from ftm_engine.venue import Metres, Settings, Venue

_WAVES = 3
_RIPPLES_A_PATCH = 4
_RSSI_AT_1_M_DBM = -38
_FADE_DB = 10


class Errors(Settings):
    """How one kind of measurement errs. The defaults resemble the real broadcast recording."""

    noise_m: float = Field(default=0.8, ge=0, le=1e4)
    """The standard deviation on a clear path."""
    multipath_m: float = Field(default=1.1, ge=0, le=1e4)
    """The standard deviation of a bias, of either sign, that changes with each step or two."""
    nlos_m: float = Field(default=1.2, ge=0, le=1e4)
    """The mean excess length of a fully obstructed path. It depends on the place."""
    clear_m: float = Field(default=6.0, ge=0)
    """Paths up to this long are clear. From four times as long they are fully obstructed."""
    contrast: float = Field(default=0.6, ge=0.01, le=5)
    """How unevenly the excess is spread over the floor."""
    offset_m: Metres = 0.0
    """Added to every measurement."""
    nlos_noise: float = Field(default=0.15, ge=0, le=100)
    """The noise that each metre of excess adds, in metres."""
    outlier_chance: float = Field(default=0.02, ge=0, le=1)
    outlier_m: tuple[Metres, Metres] = (-10.0, 3.0)
    """An outlier adds an error from anywhere between these."""
    loss: float = Field(default=0.04, ge=0, le=1)
    """The share of frames lost at short range."""


class TwoWayErrors(Errors):
    """The same, with defaults that resemble the real office walks."""

    noise_m: float = Field(default=0.5, ge=0, le=1e4)
    multipath_m: float = Field(default=0.4, ge=0, le=1e4)
    nlos_m: float = Field(default=4.5, ge=0, le=1e4)
    nlos_noise: float = Field(default=0.4, ge=0, le=100)
    outlier_m: tuple[Metres, Metres] = (0.0, 15.0)


class ChannelModel(Settings):
    broadcast: Errors = Errors()
    two_way: TwoWayErrors = TwoWayErrors()
    reach_m: float = Field(default=45.0, gt=0)
    """Nothing is heard from further away."""
    fade: float = Field(default=8.0, gt=0, le=100)
    """A share of (distance / reach) to this power is lost."""
    patch_m: float = Field(default=4.0, ge=0.01)
    """About how far a client moves before the excess is a different one."""
    link_bias_m: float = Field(default=1.2, ge=0, le=1e4)
    """The mean size of the constant bias, of either sign, between two stations."""
    link_noise: float = Field(default=1.0, ge=0, le=100)
    """The noise between two stations, as a multiple of the client's."""
    hidden_share: float = Field(default=0.05, ge=0, le=1)
    """The share of pairs of stations that never hear each other, however near."""
    hidden: tuple[tuple[int, int], ...] = ()
    """More such pairs, by station id."""
    walls: tuple[Wall, ...] = Field(default=(), alias="wall", max_length=MOST_WALLS)
    """With any walls, traced rays take the place of the random obstruction."""
    map_walls: Material | None = None
    """Also take the walls of the venue's floor plan, as of this material."""
    resolution_m: float = Field(default=3.75, ge=0, le=1e4)
    """Rays that differ by less than this merge. It is the speed of light over the bandwidth."""
    dynamic_range_db: float = Field(default=15.0, ge=0, le=200)
    """A ray this much weaker than the strongest is missed."""
    sensitivity_dbm: float = -90.0
    """Nothing weaker is heard through walls. Loss rises over the last 10 dB."""

    @model_validator(mode="before")
    @classmethod
    def _on_its_profile(cls, settings: Any) -> Any:
        """The key `profile` names other defaults."""
        if not isinstance(settings, dict) or "profile" not in settings:
            return settings
        own = {key: value for key, value in settings.items() if key != "profile"}
        return overlaid(profile(str(settings["profile"])), own)

    def wall_table(self, venue: Venue) -> Floats:
        listed = wall_table(self.walls)
        if venue.map and self.map_walls:
            return np.vstack([listed, wall_table_of_map(venue.map, self.map_walls)])
        return listed


def ideal_channel(noise_m: float = 0.0) -> ChannelModel:
    """Every node hears every frame, with Gaussian noise and no other error."""
    errors = {"noise_m": noise_m, "multipath_m": 0, "nlos_m": 0, "outlier_chance": 0, "loss": 0}
    return ChannelModel(
        broadcast=Errors.model_validate(errors),
        two_way=TwoWayErrors.model_validate(errors),
        reach_m=1e12,
        link_bias_m=0,
        hidden_share=0,
    )


@dataclass(frozen=True)
class Paths:
    """What stays the same between two nodes while neither moves. It is the same both ways."""

    distance_m: Floats
    shadow: Floats
    """The logarithm of the obstruction, before `Errors.contrast`; −inf for none."""
    traced_m: Floats
    """The excess length that walls cause."""
    ripple: Floats
    """The multipath bias in units of `Errors.multipath_m`."""
    bias_m: Floats
    noise: Floats
    """In units of `Errors.noise_m`."""
    audibility: Floats
    """The chance that a frame is strong enough to be heard."""
    rssi_dbm: Floats

    def __getitem__(self, chosen: Ints) -> "Paths":
        return Paths(*(column[chosen] for column in vars(self).values()))


class Propagation:
    """The paths between nodes. Nodes are numbered from 0: the stations, then the clients."""

    def __init__(self, model: ChannelModel, venue: Venue, nodes: int, seed: int) -> None:
        self._model, self._nodes, self._stations = model, nodes, len(venue.stations)
        self.walls = model.wall_table(venue)
        rng = generator(seed, "paths")
        self._bias_key, self._hidden_key = rng.integers(2**63, size=2).tolist()
        self._waves = rng.normal(0, 1 / model.patch_m, (_WAVES, 2, nodes))
        self._phases = rng.uniform(0, 2 * np.pi, (_WAVES, nodes))
        node_of = {station.id: node for node, station in enumerate(venue.stations)}
        named = [sorted(node_of[station] for station in pair) for pair in model.hidden]
        self._hidden_pairs = [low * nodes + high for low, high in named]

    def paths(self, a: Ints, b: Ints, a_m: Floats, b_m: Floats) -> Paths:
        """From nodes `a` at places `a_m` to nodes `b` at `b_m`."""
        model = self._model
        low, high = np.minimum(a, b), np.maximum(a, b)
        distance_m = np.sqrt(np.einsum("ij,ij->i", a_m - b_m, a_m - b_m))
        shadow, ripple = self._fields(low, np.where((a > b)[:, None], a_m, b_m))
        audibility = np.maximum(0, 1 - np.minimum(distance_m / model.reach_m, 1) ** model.fade)
        bias_m, traced_m = np.zeros((2, len(a)))
        if len(self.walls):
            trace = load("ftm_engine.sim.rays:trace")
            length_m, loss_db = trace(
                self.walls, a_m, b_m, model.resolution_m, model.dynamic_range_db
            )
            shadow, traced_m = np.full(len(a), -np.inf), length_m - distance_m
            margin_db = _RSSI_AT_1_M_DBM - loss_db - model.sensitivity_dbm
            audibility *= np.clip(margin_db / _FADE_DB, 0, 1)
        else:  # A log-distance law, with a few decibels more for what stands in the way.
            obstruction = _obstruction(distance_m, shadow, model.two_way)
            loss_db = 25 * np.log10(np.maximum(distance_m, 1)) + 3 * obstruction
        if (fixed := np.flatnonzero(high < self._stations)).size:
            pair = low[fixed] * self._nodes + high[fixed]
            bias_m[fixed] = model.link_bias_m * _laplace(hashed_uniform(self._bias_key, pair))
            ripple[fixed] = 0
            audibility[fixed[self._hidden(pair)]] = 0
        rssi_dbm = _RSSI_AT_1_M_DBM - loss_db
        noise = np.where(high < self._stations, model.link_noise, 1.0)
        return Paths(distance_m, shadow, traced_m, ripple, bias_m, noise, audibility, rssi_dbm)

    def _fields(self, node: Ints, place_m: Floats) -> tuple[Floats, Floats]:
        """Each node's two smooth random fields over the floor, made of plane waves.

        The shadow changes with a patch. The ripple is finer, and has a variance of 1.
        """
        waves, phases = self._waves.take(node, axis=2), self._phases.take(node, axis=1)
        angles = waves[:, 0] * place_m[:, 0] + waves[:, 1] * place_m[:, 1] + phases
        shadow = np.cos(angles).sum(axis=0)
        return shadow, np.sin(_RIPPLES_A_PATCH * angles).sum(axis=0) * (2 / _WAVES) ** 0.5

    def _hidden(self, pair: Ints) -> Bools:
        by_chance = hashed_uniform(self._hidden_key, pair) < self._model.hidden_share
        return by_chance | np.isin(pair, self._hidden_pairs)


def measure(paths: Paths, errors: Errors, rng: np.random.Generator) -> tuple[Bools, Floats]:
    """Send a frame along each path: whether it is heard, and how long the path seems."""
    count = len(paths.distance_m)
    heard = rng.random(count) < paths.audibility * (1 - errors.loss)
    excess_m = errors.nlos_m * _obstruction(paths.distance_m, paths.shadow, errors) + paths.traced_m
    sigma_m = errors.noise_m * paths.noise + errors.nlos_noise * excess_m
    noise_m = sigma_m * rng.standard_normal(count)
    length_m = paths.distance_m + paths.bias_m + errors.multipath_m * paths.ripple
    length_m += excess_m + noise_m + errors.offset_m
    outliers = np.flatnonzero(rng.random(count) < errors.outlier_chance)
    length_m[outliers] += rng.uniform(min(errors.outlier_m), max(errors.outlier_m), len(outliers))
    return heard, length_m


def _obstruction(distance_m: Floats, shadow: Floats, errors: Errors) -> Floats:
    """The excess in units of `nlos_m`: positive and skewed, with a mean of 1 on long paths."""
    depth = np.clip((distance_m - errors.clear_m) / max(3 * errors.clear_m, 1e-9), 0, 1)
    mean = float(np.i0(errors.contrast)) ** _WAVES
    return np.asarray(depth * (np.exp(errors.contrast * shadow) / mean))


def _laplace(uniform: Floats) -> Floats:
    centred = 2 * uniform - 1
    return -np.sign(centred) * np.log1p(-np.abs(centred))
