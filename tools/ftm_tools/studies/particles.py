"""Particles that are free in the plane against particles bound to the Voronoi graph."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.measurements import Measurements
from ftm_engine.sim import simulate
from ftm_engine.trackers.particles.free import FreeParticles
from ftm_engine.trackers.particles.graph import GraphParticles
from ftm_engine.truth import Recording
from ftm_tools.studies.buildings import floor_plan_of
from ftm_tools.studies.study import Figures, Finding, Materials, errors_m, known_height, percentiles

_METHODS = {"graph": GraphParticles, "free": FreeParticles}
_PAPER_PARTICLES, _MANY_PARTICLES = 200, 5000


def findings(materials: Materials) -> Iterator[Finding]:
    scenarios = materials.scenarios("particles", "two-way")
    plan = floor_plan_of(scenarios[0], materials.folder / "particles-floor.png")
    walks = [simulate(scenario) for scenario in scenarios]
    errors, few_ms = _compared(walks, plan, _PAPER_PARTICLES)
    yield Finding(
        case=f"corridor, {_PAPER_PARTICLES} particles, m at 67% / 95%",
        paper="real: graph 1.92 / 3.31; free “similar”",
        ours=errors,
        gap="The graph is a little worse. The sizes do not compare, as the paper measures RSS.",
    )
    _, many_ms = _compared(walks[:1], plan, _MANY_PARTICLES)
    yield Finding(
        case=f"ms of CPU a range, with {_PAPER_PARTICLES} / {_MANY_PARTICLES:,} particles",
        paper="real, ms a scan on a laptop / a PDA: graph 3 / 8; free 10 / 373",
        ours={name: few_ms[name] | many_ms[name] for name in _METHODS},
        gap="The graph saves little. Our test for a wall is mostly one look-up, and at 200 "
        "particles the cost is mostly overhead. The paper gives no number of free particles.",
    )


def _compared(
    walks: Sequence[Recording[Measurements]], plan: FloorPlan, particles: int
) -> tuple[dict[str, Figures], dict[str, Figures]]:
    """Each method's errors, and its CPU time once it is compiled and has its graph."""
    errors, costs = {}, {}
    for name, method in _METHODS.items():
        options = replace(known_height(walks[0]), floor_plan=plan)
        errors_m(method(options), replace(walks[0], measurements=walks[0].measurements[:50]))
        trackers = [
            method(replace(options, seed=n), particles=particles) for n in range(len(walks))
        ]
        started_s = time.process_time()
        errors[name] = percentiles(map(errors_m, trackers, walks), 67, 95)
        row_s = (time.process_time() - started_s) / sum(len(walk.truth) for walk in walks)
        costs[name] = {f"cpu_with_{particles}_ms": 1000 * row_s}
    return errors, costs
