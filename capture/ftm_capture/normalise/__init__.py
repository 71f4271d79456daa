"""From what radios report to the measurements that trackers take, live or from files."""

from ftm_capture.normalise.files import Normalised, normalise_logs
from ftm_capture.normalise.report import Reason, Report
from ftm_capture.normalise.stream import Normaliser

__all__ = ["Normalised", "Normaliser", "Reason", "Report", "normalise_logs"]
