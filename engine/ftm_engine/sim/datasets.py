"""A scenario as the text of a file that `ftm locate` reads."""

import itertools
from collections.abc import Callable, Iterator

from ftm_engine.formats.database import database_text
from ftm_engine.measurements import Broadcasts
from ftm_engine.sim.phone import fingerprint_lines, phone_walk_lines
from ftm_engine.sim.recordings import stream
from ftm_engine.sim.scenario import Scenario
from ftm_engine.units import PS_PER_S


def dataset_text(
    scenario: Scenario, kind: str, on_progress: Callable[[float], None]
) -> Iterator[bytes]:
    """Piece by piece. `kind` is ``fingerprint``, ``phone`` or else the scenario's own."""
    if kind in ("fingerprint", "phone"):
        make = fingerprint_lines if kind == "fingerprint" else phone_walk_lines
        lines = make(scenario, on_progress)
        while text := "".join(itertools.islice(lines, 10_000)):
            yield text.encode()
        return
    first_ps = None
    for batch in stream(scenario):
        rows = batch.measurements
        yield database_text(rows, batch.truth)
        time_ps = rows.toa_ps[rows.by_client] if isinstance(rows, Broadcasts) else rows.time_ps
        if len(time_ps):
            first_ps = time_ps[0] if first_ps is None else first_ps
            on_progress(float(time_ps[-1] - first_ps) / PS_PER_S / scenario.duration_s)
