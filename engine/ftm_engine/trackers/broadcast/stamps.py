"""From raw time stamps to time that runs on: through counter wraps and the client's steps."""

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.broadcast.events import STEP, WRAP, report
from ftm_engine.trackers.broadcast.state import LONG_AGO_S, Record
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, PS_PER_S

STALE_S = 3.0
"""Rows may come out of order by this much."""
_STALE_PS = int(STALE_S * PS_PER_S)
_LONGEST_GAP_PS = 60 * PS_PER_S
"""A counter that falls back is taken to have wrapped if that leaves a gap shorter than this."""
_STALE_ROWS = 8


@inner_kernel
def unwrap(counter: Record, stamp_ps: int, node: int, now_s: float, log: Record) -> int:
    """A stamp on its counter's unbroken scale. Unwrapped stamps pass as they are.

    A restart shortly before a wrap looks like one, but for a gap that the network's time `now_s`
    does not show. That is left to be reported as a step.
    """
    elapsed_ps = stamp_ps + counter.added_ps - counter.last_ps
    if counter.seen and abs(elapsed_ps) > COUNTER_WRAP_PS // 2:
        if -_STALE_PS < elapsed_ps + COUNTER_WRAP_PS < _LONGEST_GAP_PS:
            counter.added_ps += COUNTER_WRAP_PS
        elif counter.added_ps > 0 and -_STALE_PS < elapsed_ps - COUNTER_WRAP_PS <= 0:
            counter.added_ps -= COUNTER_WRAP_PS  # a late row from before the wrap
        if counter.added_ps > counter.reported_ps:
            counter.reported_ps = counter.added_ps
            if (elapsed_ps + COUNTER_WRAP_PS) / PS_PER_S < now_s - counter.last_s + STALE_S:
                report(log, WRAP, node, 0.0, 0.0)
    counter.seen, counter.last_s = True, now_s
    unwrapped_ps: int = stamp_ps + counter.added_ps
    counter.last_ps = unwrapped_ps
    return unwrapped_ps


@inner_kernel
def tolerance_s(elapsed_s: float) -> float:
    """How far two healthy clocks can move apart in this time, with a wide margin."""
    return 1e-3 + 5e-4 * abs(elapsed_s)


@inner_kernel
def advance_timeline(line: Record, sender: Record, tod_ps: int, toa_ps: int, log: Record) -> bool:
    """Move the client's time on to a reception; False if its stamps cannot be trusted.

    A gap moves the client's and the sender's clock alike, and a step moves only one. When two
    senders in a row seem to have stepped alike, it was the client.
    """
    if not line.started:
        line.started, line.epoch_ps = True, toa_ps
    lead_ps = toa_ps - line.epoch_ps - tod_ps
    time_s = (toa_ps - line.epoch_ps) / PS_PER_S
    jump_ps = 0 if sender.heard_s == LONG_AGO_S else lead_ps - sender.lead_ps
    allowed_ps = tolerance_s(line.now_s - sender.heard_s + 60.0) * PS_PER_S
    steady = abs(jump_ps) < tolerance_s(time_s - sender.heard_s) * PS_PER_S
    line.stale = line.stale + 1 if time_s < line.now_s - STALE_S else 0

    # A sender last heard before the client's last step has no say, or two camps could take turns.
    votes = not steady and sender.steps == line.steps
    stepped_ps = 0
    if votes and line.jump_ps != 0 and abs(jump_ps - line.jump_ps) < allowed_ps:
        stepped_ps = jump_ps
    elif line.stale >= _STALE_ROWS:
        stepped_ps = int((time_s - line.now_s) * PS_PER_S)
    elif steady:
        line.now_s = max(line.now_s, time_s)
    if stepped_ps != 0:
        line.epoch_ps += stepped_ps
        line.stale, line.steps = 0, line.steps + 1
        report(log, STEP, CLIENT, 0.0, 0.0)
    line.jump_ps = jump_ps if votes and stepped_ps == 0 else 0
    sender.lead_ps, sender.heard_s, sender.steps = lead_ps - stepped_ps, line.now_s, line.steps
    return bool(steady and line.stale == 0 and stepped_ps == 0)
