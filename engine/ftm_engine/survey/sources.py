"""The recordings that a survey is learned from: of one kind, and never an independent test."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Table
from ftm_engine.errors import UnsuitableError
from ftm_engine.signals import InputKind, Observations
from ftm_engine.survey.model import Survey


def common_kind(walks: Sequence[Observations]) -> InputKind:
    if not walks:
        raise UnsuitableError("a survey needs at least one walk.")
    for number, walk in enumerate(walks, 1):
        if walk.kind != walks[0].kind:
            raise UnsuitableError(
                f"walk 1 is {walks[0].kind} and walk {number} is {walk.kind}. "
                "Make one survey for each kind."
            )
    return walks[0].kind


def with_sources(survey: Survey, sources: Iterable[Table]) -> Survey:
    """The survey with a digest of each of these measurements, as they were read."""
    digests = np.array(sorted(map(_digest, sources)))
    return replace(survey, models={**survey.models, "sources": {"sha256": digests}})


def was_learned_from(survey: Survey, measurements: Table) -> bool:
    """True for the same rows however their file is named or saved, but not for a part of them."""
    digests = survey.models.get("sources", {}).get("sha256")
    return digests is not None and _digest(measurements) in digests.ravel().tolist()


def _digest(measurements: Table) -> str:
    digest = hashlib.sha256()
    for _, column in sorted(vars(measurements).items()):
        if isinstance(column, np.ndarray):
            digest.update(np.nan_to_num(column).tobytes())
    return digest.hexdigest()
