"""Location configuration information: where a responder says it stands.

The bytes are the body of a Measurement Report element of type 8 (IEEE 802.11-2016, 9.4.2.22.10),
which is what nl80211 reports and what hostapd's `lci=` takes: token, mode and type, then
subelements. The LCI subelement holds RFC 6225's fields, packed from the least significant bit.
"""

import math
from dataclasses import dataclass

from ftm_engine.errors import FtmError

_HEADER = bytes([1, 0, 8])  # Measurement token, report mode, and the type "LCI".
_LCI_SUBELEMENT = 0
_USAGE_RULES = bytes([6, 1, 1])  # Retransmission allowed; Android hides a location without it.
_BITS = {
    "latitude_uncertainty": 6,
    "latitude": 34,
    "longitude_uncertainty": 6,
    "longitude": 34,
    "altitude_type": 4,
    "altitude_uncertainty": 6,
    "altitude": 30,
    "datum": 3,
    "flags": 3,
    "version": 2,
}
_SIGNED = ("latitude", "longitude", "altitude")
_PER_DEGREE, _PER_ALTITUDE_UNIT = 2**25, 2**8
_METRES, _FLOORS = 1, 2
_DEGREE_CODES, _ALTITUDE_CODES = (8, 34), (21, 30)
"""Code n, from 1 up to the second number, is an uncertainty of 2 ** (the first number − n)."""


@dataclass(frozen=True)
class Lci:
    """A place on Earth. An uncertainty is half the width of an interval; None means unknown."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float | None = None
    floor: float | None = None
    """Given in place of an altitude."""
    latitude_uncertainty_deg: float | None = None
    longitude_uncertainty_deg: float | None = None
    altitude_uncertainty_m: float | None = None
    datum: int = 1
    """1 is WGS 84; 2 and 3 are NAD 83."""


def decode_lci(report: bytes) -> Lci | None:
    """The location in a report; None if the responder does not know it, or the bytes hold none."""
    body = _lci_subelement(report)
    if len(body) != 16:
        return None
    field = _unpack(int.from_bytes(body, "little"))
    latitude, longitude = field["latitude"] / _PER_DEGREE, field["longitude"] / _PER_DEGREE
    if abs(latitude) > 90 or abs(longitude) > 180:
        return None
    altitude, in_metres = field["altitude"] / _PER_ALTITUDE_UNIT, field["altitude_type"] == _METRES
    return Lci(
        latitude,
        longitude,
        altitude if in_metres else None,
        altitude if field["altitude_type"] == _FLOORS else None,
        _uncertainty(field["latitude_uncertainty"], *_DEGREE_CODES),
        _uncertainty(field["longitude_uncertainty"], *_DEGREE_CODES),
        _uncertainty(field["altitude_uncertainty"], *_ALTITUDE_CODES) if in_metres else None,
        field["datum"],
    )


def encode_lci(lci: Lci) -> bytes:
    """A report of this location. Uncertainties are rounded up to a power of two."""
    altitude = lci.altitude_m if lci.altitude_m is not None else lci.floor or 0.0
    if not (abs(lci.latitude_deg) <= 90 and abs(lci.longitude_deg) <= 180 and abs(altitude) < 2e6):
        raise FtmError(
            f"latitude {lci.latitude_deg}, longitude {lci.longitude_deg} and altitude {altitude} "
            "are no place on Earth. Give degrees within ±90 and ±180, and metres."
        )
    kind = _METRES if lci.altitude_m is not None else _FLOORS if lci.floor is not None else 0
    field = {
        "latitude_uncertainty": _code(lci.latitude_uncertainty_deg, *_DEGREE_CODES),
        "latitude": round(lci.latitude_deg * _PER_DEGREE),
        "longitude_uncertainty": _code(lci.longitude_uncertainty_deg, *_DEGREE_CODES),
        "longitude": round(lci.longitude_deg * _PER_DEGREE),
        "altitude_type": kind,
        "altitude_uncertainty": _code(lci.altitude_uncertainty_m, *_ALTITUDE_CODES),
        "altitude": round(altitude * _PER_ALTITUDE_UNIT),
        "datum": lci.datum,
        "flags": 0,
        "version": 1,
    }
    packed = 0
    for name, bits in reversed(_BITS.items()):
        packed = packed << bits | field[name] % 2**bits
    return _HEADER + bytes([_LCI_SUBELEMENT, 16]) + packed.to_bytes(16, "little") + _USAGE_RULES


def _lci_subelement(report: bytes) -> bytes:
    if len(report) < 3 or report[1] & 0b111 or report[2] != _HEADER[2]:  # Late, unable or refused.
        return b""
    at = 3
    while at + 2 <= len(report):
        end = at + 2 + report[at + 1]
        if report[at] == _LCI_SUBELEMENT:
            return report[at + 2 : end]
        at = end
    return b""


def _unpack(packed: int) -> dict[str, int]:
    field = {}
    for name, bits in _BITS.items():
        packed, value = divmod(packed, 2**bits)
        field[name] = value - 2**bits if name in _SIGNED and value >> (bits - 1) else value
    return field


def _uncertainty(code: int, base: int, finest: int) -> float | None:
    return 2.0 ** (base - code) if 0 < code <= finest else None


def _code(uncertainty: float | None, base: int, finest: int) -> int:
    if uncertainty is None or not uncertainty <= 2.0 ** (base - 1):
        return 0
    return base - math.ceil(math.log2(max(uncertainty, 2.0 ** (base - finest))))
