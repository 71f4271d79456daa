"""Models as the named plain arrays of a survey."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Ranges
from ftm_engine.survey.model import MOVED_M, Survey

Arrays: TypeAlias = Mapping[str, NDArray[Any]]

_CURE = "Make it again with `ftm survey`."


def need_survey(survey: Survey | None) -> Survey:
    if survey is None:
        raise UnsuitableError(
            "this method needs a survey. Make one with `ftm survey TRAINING... -o FILE` from "
            "other recordings of the venue that have truth, and pass it with --survey."
        )
    return survey


def survey_of(kind: str, models: Mapping[str, Arrays]) -> Survey:
    """A survey that holds models alone, and no station's error by place."""
    return Survey(
        kind=kind,
        station=np.empty(0, np.int64),
        position_m=np.empty((0, 3)),
        grid_m=np.empty((0, 3)),
        grid_shape=np.empty((0, 2), np.int64),
        nodes=np.empty((0, 4), np.float32),
        models=models,
    )


def stored(survey: Survey, model: str, **shapes: str) -> Arrays:
    """A model's arrays, checked against shapes such as ``"n 2"``, where letters must agree.

    The array `names` holds text, and all others hold finite numbers.
    """
    if model not in survey.models:
        has = ", ".join(survey.models) or "none"
        raise UnsuitableError(
            f"the survey lacks the model {model}; it has {has}. "
            "Make it again with `ftm survey` from recordings with truth, and heed its warnings."
        )
    arrays = survey.models[model]
    sizes: dict[str, int] = {}
    for name, shape in shapes.items():
        array, axes = arrays.get(name, np.empty(0)), shape.split()
        plain = array.dtype.kind in "iuf" and (np.abs(array) < np.float64(1e19)).all()
        fits = (
            array.size
            and array.ndim == len(axes)
            and (array.dtype.kind == "U" if name == "names" else plain)
        )
        if not fits or any(
            size != (int(axis) if axis.isdigit() else sizes.setdefault(axis, size))
            for axis, size in zip(axes, array.shape, strict=True)
        ):
            raise UnsuitableError(f"the survey's model {model} is damaged in {name}. {_CURE}")
    return arrays


def refuse_moved_stations(survey: Survey, batch: Ranges) -> None:
    for station, surveyed_m in zip(survey.station.tolist(), survey.position_m, strict=True):
        moved_m = math.dist(surveyed_m, batch.stations.get(station, surveyed_m))
        if moved_m > MOVED_M:
            raise UnsuitableError(
                f"station {station} stands {moved_m:.1f} m from where it was surveyed, so what "
                "was learned does not hold. Use this venue's survey, or exclude the station."
            )
