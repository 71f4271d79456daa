"""The mathematics: venues, measurements, file formats, trackers, simulator and metrics.

The names here, and those that `docs/library.md` lists, are the public interface. Each is imported
when it is first used, so that a daemon pays only for what it needs.
"""

from typing import TYPE_CHECKING

from ftm_engine._imports import lazy_exports

if TYPE_CHECKING:
    from ftm_engine.errors import FtmError as FtmError
    from ftm_engine.errors import InputError as InputError
    from ftm_engine.errors import UnsuitableError as UnsuitableError
    from ftm_engine.fixes import Fixes as Fixes
    from ftm_engine.fixes import Notice as Notice
    from ftm_engine.fixes import State as State
    from ftm_engine.floorplan.extract import extract_floor_plan as extract_floor_plan
    from ftm_engine.formats.database import read_batches as read_batches
    from ftm_engine.formats.database import read_database as read_database
    from ftm_engine.formats.database import write_database as write_database
    from ftm_engine.formats.fixes_file import read_fixes as read_fixes
    from ftm_engine.formats.fixes_file import write_fixes as write_fixes
    from ftm_engine.formats.inputs import read_input as read_input
    from ftm_engine.formats.nmea_file import read_nmea as read_nmea
    from ftm_engine.formats.venue_file import read_venue as read_venue
    from ftm_engine.formats.venue_file import write_venue as write_venue
    from ftm_engine.measurements import Broadcasts as Broadcasts
    from ftm_engine.measurements import Ranges as Ranges
    from ftm_engine.metrics import evaluate as evaluate
    from ftm_engine.survey.file import read_survey as read_survey
    from ftm_engine.survey.file import write_survey as write_survey
    from ftm_engine.survey.learn import learn_survey as learn_survey
    from ftm_engine.trackers.interface import Options as Options
    from ftm_engine.trackers.interface import Tracker as Tracker
    from ftm_engine.trackers.registry import Method as Method
    from ftm_engine.trackers.registry import all_methods as all_methods
    from ftm_engine.trackers.registry import make_tracker as make_tracker
    from ftm_engine.tracking import locate as locate
    from ftm_engine.truth import Recording as Recording
    from ftm_engine.truth import Truth as Truth
    from ftm_engine.units import CLIENT as CLIENT
    from ftm_engine.venue import Station as Station
    from ftm_engine.venue import Venue as Venue
else:
    __all__, __getattr__ = lazy_exports(
        __name__,
        {
            "errors": "FtmError InputError UnsuitableError",
            "fixes": "Fixes Notice State",
            "floorplan.extract": "extract_floor_plan",
            "formats.database": "read_batches read_database write_database",
            "formats.fixes_file": "read_fixes write_fixes",
            "formats.inputs": "read_input",
            "formats.nmea_file": "read_nmea",
            "formats.venue_file": "read_venue write_venue",
            "measurements": "Broadcasts Ranges",
            "metrics": "evaluate",
            "survey.file": "read_survey write_survey",
            "survey.learn": "learn_survey",
            "trackers.interface": "Options Tracker",
            "trackers.registry": "Method all_methods make_tracker",
            "tracking": "locate",
            "truth": "Recording Truth",
            "units": "CLIENT",
            "venue": "Station Venue",
        },
    )
