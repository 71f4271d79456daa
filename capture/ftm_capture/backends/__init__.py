"""The radios. Each is one module or folder here, and one line in `BACKENDS`."""

from ftm_capture.radio import Radio, RadioConfig, RadioError
from ftm_engine._imports import load
from ftm_engine.errors import quoted

BACKENDS = {
    "nl80211": "ftm_capture.backends.nl80211.radio:Nl80211Radio",
    "iw": "ftm_capture.backends.iw.radio:IwRadio",
    "monitor": "ftm_capture.backends.monitor:MonitorRadio",
    "pipe": "ftm_capture.backends.pipe:PipeRadio",
    "replay": "ftm_capture.backends.replay:ReplayRadio",
    "mock": "ftm_capture.backends.mock.remote:open_remote",
}


def open_radio(backend: str, config: RadioConfig) -> Radio:
    """Open a radio by the name of its back end."""
    if backend not in BACKENDS:
        raise RadioError(f"there is no back end {quoted(backend)}. Choose {', '.join(BACKENDS)}.")
    radio: Radio = load(BACKENDS[backend])(config)
    return radio
