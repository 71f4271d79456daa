"""What an access point's information elements say of its name, its channel and FTM.

Anyone can send these bytes. Whatever is cut short or does not fit the channel plan is passed over.
"""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

from ftm_capture.channels import centre_mhz, frequency_of
from ftm_capture.radio import Channel, RadioError

Elements: TypeAlias = Mapping[int, bytes]

_SSID, _HT_OPERATION, _EXTENDED_CAPABILITIES, _VHT_OPERATION, _EXTENSION = 0, 61, 127, 192, 255
_HE_OPERATION, _EHT_OPERATION = 256 + 36, 256 + 106
_FTM_RESPONDER_BIT = 70


def split_elements(data: bytes) -> dict[int, bytes]:
    """The first body of each id. An extension element's id is 256 plus its extension id."""
    elements: dict[int, bytes] = {}
    at = 0
    while at + 2 <= len(data) and (end := at + 2 + data[at + 1]) <= len(data):
        kind, body = data[at], data[at + 2 : end]
        if kind == _EXTENSION and body:
            kind, body = 256 + body[0], body[1:]
        elements.setdefault(kind, body)
        at = end
    return elements


def ssid_of(elements: Elements) -> str:
    """The network's name, with what could not be printed escaped; empty if it is hidden."""
    name = elements.get(_SSID, b"").strip(b"\0").decode("utf-8", "backslashreplace")
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def advertises_ftm(elements: Elements) -> bool:
    capabilities = int.from_bytes(elements.get(_EXTENDED_CAPABILITIES, b""), "little")
    return bool(capabilities >> _FTM_RESPONDER_BIT & 1)


def channel_of(elements: Elements, frequency_mhz: int) -> Channel:
    """The widest channel announced."""
    for width_mhz, centre in _announced(elements, frequency_mhz):
        channel = Channel(frequency_mhz, width_mhz, centre)
        try:
            centre_mhz(channel)
        except RadioError:
            continue
        return channel
    return Channel(frequency_mhz, 20, frequency_mhz)


def _announced(elements: Elements, frequency_mhz: int) -> Iterator[tuple[int, int]]:
    """Widths and centres in MHz, from the newest amendment's element to the oldest."""
    for width_mhz, number in (
        *_eht(elements.get(_EHT_OPERATION, b"")),
        *_he_6_ghz(elements.get(_HE_OPERATION, b"")),
        *_vht(elements.get(_VHT_OPERATION, b"")),
    ):
        yield width_mhz, frequency_of(number, frequency_mhz)
    ht = elements.get(_HT_OPERATION, b"")
    if len(ht) >= 2 and ht[1] & 0b101 == 0b101:  # A second channel, and leave to use it.
        yield 40, frequency_mhz + (-10 if ht[1] & 0b010 else 10)


def _vht(body: bytes) -> Iterator[tuple[int, int]]:
    if len(body) >= 3 and body[0] == 2:  # The deprecated way to say 160 MHz.
        yield 160, body[1]
    elif len(body) >= 3 and body[0] in (1, 3):
        yield from _segments(body[1], body[2])


def _he_6_ghz(body: bytes) -> Iterator[tuple[int, int]]:
    parameters = int.from_bytes(body[:3], "little")
    has_vht, is_cohosted, has_6_ghz = (parameters >> bit & 1 for bit in (14, 15, 17))
    information = body[6 + 3 * has_vht + is_cohosted :]
    if has_6_ghz and len(information) >= 4:
        code, first, second = information[1] & 0b11, information[2], information[3]
        yield from _segments(first, second) if code == 3 else [(20 << code, first)]


def _eht(body: bytes) -> Iterator[tuple[int, int]]:
    if len(body) >= 8 and body[0] & 1:
        code = body[5] & 0b111
        yield 20 << code, body[7] if code >= 3 else body[6]


def _segments(first: int, second: int) -> Iterator[tuple[int, int]]:
    """160 MHz around the second segment if they touch; else the primary 80 MHz."""
    if abs(first - second) == 8:
        yield 160, second
    yield 80, first
