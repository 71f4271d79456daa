"""What the air does to a frame: whether it arrives, and how much longer its path seems."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.sim._random import generator, hashed_uniform
from ftm_engine.venue import Metres, Settings, Venue

_WAVES = 3
_CONTRAST = 0.6
_MEAN_SHADOW = float(np.i0(_CONTRAST)) ** _WAVES
_RIPPLES_A_PATCH = 4


class Errors(Settings):
    """How one kind of measurement errs. The defaults resemble the real broadcast recording."""

    noise_m: float = Field(default=0.8, ge=0, le=1e4)
    """The standard deviation on a clear path."""
    multipath_m: float = Field(default=1.1, ge=0, le=1e4)
    """The standard deviation of a bias, of either sign, that changes with each step or two."""
    nlos_m: float = Field(default=1.2, ge=0, le=1e4)
    """The mean excess length of a fully obstructed path. It depends on the place."""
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
    """Nothing is heard from further away. Loss rises steeply over the last third."""
    clear_m: float = Field(default=6.0, ge=0)
    """Paths up to this long are clear. From four times as long they are fully obstructed."""
    patch_m: float = Field(default=4.0, ge=0.01)
    """About how far a client moves before the excess is a different one."""
    link_bias_m: float = Field(default=1.2, ge=0, le=1e4)
    """The mean size of the constant bias, of either sign, between two stations."""
    hidden_share: float = Field(default=0.05, ge=0, le=1)
    """The share of pairs of stations that never hear each other, however near."""
    hidden: tuple[tuple[int, int], ...] = ()
    """More such pairs, by station id."""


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
    obstruction: Floats
    """The excess length in units of `Errors.nlos_m`."""
    ripple: Floats
    """The multipath bias in units of `Errors.multipath_m`."""
    bias_m: Floats
    audibility: Floats
    """The chance that a frame is strong enough to be heard."""

    def __getitem__(self, chosen: Ints) -> "Paths":
        return Paths(*(column[chosen] for column in vars(self).values()))

    @property
    def rssi_dbm(self) -> Floats:
        """A log-distance law, with a few decibels more for what stands in the way."""
        loss_db: Floats = 25 * np.log10(np.maximum(self.distance_m, 1)) + 3 * self.obstruction
        return -38 - loss_db


class Propagation:
    """The paths between nodes. Nodes are numbered from 0: the stations, then the clients."""

    def __init__(self, model: ChannelModel, venue: Venue, nodes: int, seed: int) -> None:
        self._model, self._nodes, self._stations = model, nodes, len(venue.stations)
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
        depth = np.clip((distance_m - model.clear_m) / max(3 * model.clear_m, 1e-9), 0, 1)
        shadow, ripple = self._fields(low, np.where((a > b)[:, None], a_m, b_m))
        audibility = np.maximum(0, 1 - np.minimum(distance_m / model.reach_m, 1) ** 8)
        bias_m = np.zeros(len(a))
        if (fixed := np.flatnonzero(high < self._stations)).size:
            pair = low[fixed] * self._nodes + high[fixed]
            bias_m[fixed] = model.link_bias_m * _laplace(hashed_uniform(self._bias_key, pair))
            ripple[fixed] = 0
            audibility[fixed[self._hidden(pair)]] = 0
        return Paths(distance_m, depth * shadow, ripple, bias_m, audibility)

    def _fields(self, node: Ints, place_m: Floats) -> tuple[Floats, Floats]:
        """Each node's two smooth random fields over the floor, made of plane waves.

        The shadow is positive and skewed, with a mean of 1. The finer ripple has a variance of 1.
        """
        waves, phases = self._waves.take(node, axis=2), self._phases.take(node, axis=1)
        angles = waves[:, 0] * place_m[:, 0] + waves[:, 1] * place_m[:, 1] + phases
        shadow = np.exp(_CONTRAST * np.cos(angles).sum(axis=0)) / _MEAN_SHADOW
        return shadow, np.sin(_RIPPLES_A_PATCH * angles).sum(axis=0) * (2 / _WAVES) ** 0.5

    def _hidden(self, pair: Ints) -> Bools:
        by_chance = hashed_uniform(self._hidden_key, pair) < self._model.hidden_share
        return by_chance | np.isin(pair, self._hidden_pairs)


def measure(paths: Paths, errors: Errors, rng: np.random.Generator) -> tuple[Bools, Floats]:
    """Send a frame along each path: whether it is heard, and how long the path seems."""
    count = len(paths.distance_m)
    heard = rng.random(count) < paths.audibility * (1 - errors.loss)
    excess_m = errors.nlos_m * paths.obstruction
    noise_m = (errors.noise_m + errors.nlos_noise * excess_m) * rng.standard_normal(count)
    length_m = paths.distance_m + paths.bias_m + errors.multipath_m * paths.ripple
    length_m += excess_m + noise_m
    outliers = np.flatnonzero(rng.random(count) < errors.outlier_chance)
    length_m[outliers] += rng.uniform(min(errors.outlier_m), max(errors.outlier_m), len(outliers))
    return heard, length_m


def _laplace(uniform: Floats) -> Floats:
    centred = 2 * uniform - 1
    return -np.sign(centred) * np.log1p(-np.abs(centred))
