"""A lab of the real daemons on mock air, for tests. docs/mock-air.md shows its use."""

from typing import TYPE_CHECKING

from ftm_engine._imports import lazy_exports

if TYPE_CHECKING:
    from ftmd.testing.lab import Lab as Lab
    from ftmd.testing.process import LabError as LabError
    from ftmd.testing.process import Process as Process
else:
    __all__, __getattr__ = lazy_exports(__name__, {"lab": "Lab", "process": "LabError Process"})
