"""Fits clocks into int64 picoseconds, from the origins that the database's reader would choose."""

from ftm_engine.errors import UnsuitableError
from ftm_engine.formats.times import MAX_SPAN_S, origin_for
from ftm_engine.units import PS_PER_S

_LONGEST_PS = MAX_SPAN_S * PS_PER_S


class Origins:
    def __init__(self) -> None:
        self.origins_s: dict[int, int] = {}

    def since_origin_ps(self, clock: int, ps: int) -> int:
        if clock not in self.origins_s:
            self.origins_s[clock] = origin_for(ps // PS_PER_S, list(self.origins_s.values()))
        ps -= self.origins_s[clock] * PS_PER_S
        if not -_LONGEST_PS < ps < _LONGEST_PS:
            raise UnsuitableError(
                f"the measurements span more than the {MAX_SPAN_S // 86_400} days that one "
                "recording can hold. Take a shorter stretch at a time."
            )
        return ps
