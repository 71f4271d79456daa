"""The mock radio: the simulator behind the `Radio` interface.

`air` is the physics. `medium` keeps the time and knows who is attached. `radio` reaches it
through a `port`, and needs no numpy. Between processes, `server` and `remote` carry that port
over the `wire`.
"""

from typing import TYPE_CHECKING

from ftm_engine._imports import lazy_exports

if TYPE_CHECKING:
    from ftm_capture.backends.mock.medium import Medium as Medium
else:
    __all__, __getattr__ = lazy_exports(__name__, {"medium": "Medium"})
