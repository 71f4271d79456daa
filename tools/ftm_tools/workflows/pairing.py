"""Whether fixes came from the recording that they are scored against."""

import numpy as np

from ftm_engine.fixes import Fixes
from ftm_engine.measurements import Broadcasts, Ranges
from ftm_engine.signals import Observations
from ftm_engine.units import PS_PER_S

_ROUNDING_PS = PS_PER_S // 500


def times_disagree(fixes: Fixes, rows: Observations) -> bool:
    """Whether most steps from fix to fix take another time than those between the rows they name.

    Steps are compared so that the fixes may count from any origin, and a counter may wrap.
    """
    if not isinstance(rows, Broadcasts | Ranges) or not fixes.time_ps.any():
        return False
    fixes = fixes[np.isin(fixes.row, rows.row)]
    row_times_ps = rows.toa_ps if isinstance(rows, Broadcasts) else rows.time_ps
    gaps_ps = np.diff(fixes.time_ps - row_times_ps[np.searchsorted(rows.row, fixes.row)])
    return 2 * int((np.abs(gaps_ps) > _ROUNDING_PS).sum()) > len(gaps_ps)
