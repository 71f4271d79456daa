"""`cell-id`: the client is at the access point that it hears best (Liaison paper, section II.A)."""

import numpy as np

from ftm_engine.arrays import Bools, Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.measurements import Ranges
from ftm_engine.signals import Fingerprints
from ftm_engine.survey.model import Survey
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned import interpolation as gp
from ftm_engine.trackers.learned.fingerprint import EachLook
from ftm_engine.trackers.learned.stored import Arrays, need_survey, stored
from ftm_engine.trackers.planar import floor_height_m, plane_fixes
from ftm_engine.trackers.snapshot.epochs import NewestRanges

_LEAST_SIGMA = 1.0


class NearestStation:
    """For ranges, which hold no strength: the station with the shortest. It needs no survey."""

    def __init__(self, options: Options) -> None:
        self._window, self._height_m = NewestRanges(at_least=1), floor_height_m(options)

    def update(self, batch: Ranges) -> Fixes:
        epochs = self._window.update(batch)
        batch, epochs = batch[epochs.count > 0], epochs[epochs.count > 0]
        nearest = np.arange(len(epochs)), np.nan_to_num(epochs.range_m, nan=np.inf).argmin(axis=1)
        # The client is somewhere on a circle about the station.
        variance_m2 = epochs.range_m[nearest] ** 2 / 2 + _LEAST_SIGMA**2
        xy_m, variances_m2 = epochs.stations_m[nearest][:, :2], np.outer(variance_m2, [1, 1, 0])
        return plane_fixes(batch, xy_m, variances_m2, self._height_m, State.TRACKING)

    def finish(self) -> Fixes:
        return Fixes.empty()


class StrongestCell(EachLook):
    """For tables and scans, which do not say where an access point stands: the survey does."""

    def __init__(self, options: Options) -> None:
        super().__init__(options, _Cells(need_survey(options.survey)))


class _Cells:
    def __init__(self, survey: Survey) -> None:
        self._cells = stored(survey, "cell-id", names="a", centres="a 2", variances="a 3")

    def locate(self, seen: Fingerprints) -> tuple[Bools, Floats, Floats]:
        rss_dbm = seen.values("rss", self._cells["names"].tolist())
        usable = np.asarray(np.isfinite(rss_dbm).any(axis=1))
        best = np.nan_to_num(rss_dbm[usable], nan=-np.inf).argmax(axis=1)
        return usable, self._cells["centres"][best], self._cells["variances"][best]


def learn_cells(seen: Fingerprints, place: Floats) -> Arrays:
    """Each access point is put at the barycentre of the power that was received from it."""
    heard = np.isfinite(seen.rss_dbm).any(axis=0)
    if not heard.any():
        raise UnsuitableError("cells need signal strengths.")
    power_mw = np.nan_to_num(10 ** (seen.rss_dbm[:, heard].T.astype(float) / 10))
    centres, variances = gp.spread(power_mw, place)
    return {
        "names": np.array(list(seen.access_points))[heard],
        "centres": centres,
        "variances": variances + np.array([1, 1, 0]) * _LEAST_SIGMA**2,
    }
