"""Which recordings a survey was learned from, so that none is taken for an independent test."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Table
from ftm_engine.survey.model import Survey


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
