"""The demo's path: radios, raw logs, normaliser, database, tracker, fixes."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ftm_capture.normalise import normalise_logs
from ftm_engine.arrays import Floats
from ftm_engine.clock_history import ClockHistory
from ftm_engine.errors import FtmError
from ftm_engine.fixes import Fixes
from ftm_engine.formats.database import read_database, write_database
from ftm_engine.formats.fixes_file import write_fixes
from ftm_engine.formats.venue_file import read_venue, write_venue
from ftm_engine.measurements import Kind, Measurements
from ftm_engine.metrics import Score, evaluate, position_errors
from ftm_engine.sim import Scenario
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import track
from ftm_engine.truth import Recording, Truth
from ftm_engine.venue import Venue
from ftm_tools.demo import office
from ftm_tools.demo.nodes import record
from ftm_tools.plots.canvas import picture
from ftm_tools.plots.panels import draw_clocks, draw_error_cdf, draw_track
from ftm_tools.progress import progress

_KINDS: tuple[Kind, ...] = ("broadcast", "two-way")
_VENUE, _PICTURE, _DATABASE, _FIXES = "venue.toml", "demo.png", "database.csv", "fixes.csv"
_FLOOR_PLAN = "floor.png"


@dataclass(frozen=True)
class Outcome:
    kind: Kind
    recording: Recording[Measurements]
    fixes: Fixes
    clocks: ClockHistory
    score: Score


def run_demo(out: Path, duration_s: float, seed: int) -> list[Outcome]:
    """Record and track both kinds of measurement, and leave every stage's files in `out`."""
    _refuse_to_overwrite(out)
    with _staged(out) as folder:
        scenario = office.office_scenario(folder / _FLOOR_PLAN, duration_s, seed)
        office.draw_floor_plan(folder / _FLOOR_PLAN)
        write_venue(folder / _VENUE, scenario.venue)
        outcomes = [_run(scenario, kind, folder / kind) for kind in _KINDS]
        _draw(folder / _PICTURE, scenario.venue, outcomes)
    return outcomes


def _run(scenario: Scenario, kind: Kind, folder: Path) -> Outcome:
    folder.mkdir()
    with progress(f"Recording {kind}") as report:
        logs, medium = record(scenario, kind, folder, report)
    with progress(f"Normalising {kind}") as report:
        normalised = normalise_logs(logs, scenario.venue, on_progress=report)
    true_m = medium.true_position_m(normalised.host_ns).round(3)
    truth = Truth(row=normalised.measurements.row, position_m=true_m)
    write_database(folder / _DATABASE, normalised.measurements, truth)

    recording = read_database(folder / _DATABASE)
    tracker = ClockHistory(make_tracker(kind))
    fixes = Fixes.concatenate(list(track(tracker, [recording.measurements])))
    if not len(fixes):
        raise FtmError(f"the {kind} run ended before its first fix. Give a longer --duration.")
    write_fixes(folder / _FIXES, fixes)
    return Outcome(kind, recording, fixes, tracker, evaluate(fixes, recording))


def _draw(path: Path, venue: Venue, outcomes: list[Outcome]) -> None:
    """Above, each mode's track. Below, their errors and the clocks that broadcast mode follows."""
    with picture(path, 13, 8.4, venue.name) as figure:
        rows = figure.add_gridspec(2, height_ratios=[5, 3])
        above, below = (figure.add_subfigure(row) for row in (rows[0], rows[1]))
        error_axes, offset_axes, drift_axes = below.subplots(1, 3)
        errors_m: dict[str, Floats] = {}
        for axes, outcome in zip(above.subplots(1, len(outcomes)), outcomes, strict=True):
            fixes, truth = outcome.fixes, outcome.recording.truth
            draw_track(axes, fixes, venue.positions, truth.position_m, venue.map)
            axes.set(title=outcome.kind.capitalize(), xlim=office.X_M, ylim=office.Y_M)
            errors_m[outcome.kind] = np.linalg.norm(position_errors(fixes, truth)[:, :2], axis=1)
            if outcome.clocks.samples:
                draw_clocks(offset_axes, drift_axes, outcome.clocks)
        draw_error_cdf(error_axes, errors_m)


def _refuse_to_overwrite(out: Path) -> None:
    """Only an earlier demo's files are replaced. A real venue may well have the same names."""
    with contextlib.suppress(FtmError):
        if (out / _VENUE).is_file() and read_venue(out / _VENUE).name == office.NAME:
            return
    for name in (_VENUE, _FLOOR_PLAN, _PICTURE, *_KINDS):
        if (out / name).exists():
            raise FtmError(
                f"{out / name} exists, and the folder is not that of an earlier demo. "
                "Choose another with --out."
            )


@contextlib.contextmanager
def _staged(out: Path) -> Iterator[Path]:
    """A folder whose files move to `out` at the end, so that a broken run changes nothing."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(prefix=".partial-", dir=out)
    except OSError as error:
        raise FtmError(
            f"cannot write in {out}: {error.strerror}. Choose another folder with --out."
        ) from error
    with temporary as name:
        yield (stage := Path(name))
        # The venue goes first, because it marks the folder as the demo's.
        for made in sorted(stage.rglob("*.*"), key=lambda path: path.name != _VENUE):
            target = out / made.relative_to(stage)
            target.parent.mkdir(exist_ok=True)
            made.replace(target)
