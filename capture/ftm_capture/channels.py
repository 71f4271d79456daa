"""The 802.11 channel plan on 2.4, 5 and 6 GHz: numbers, centres, widths and preambles."""

from typing import Literal

from ftm_capture.radio import Channel, RadioError

_WIDTHS_MHZ = (20, 40, 80, 160, 320)
_BANDS = (  # The frequency of channel 0, and the primary channels.
    (2407, range(2412, 2473, 5)),
    (5000, range(5160, 5886, 5)),
    (5950, range(5955, 7116, 20)),
)
_OFF_GRID = {2484: 14, 5935: 2}
_BONDED_SPANS_MHZ = ((5170, 5330), (5490, 5730), (5735, 5895), (5945, 7125))
"""Wide channels tile each of these from its lower edge."""


def channel_number(frequency_mhz: int) -> int:
    """The number of a primary channel, or of the centre of a wide one."""
    if frequency_mhz in _OFF_GRID:
        return _OFF_GRID[frequency_mhz]
    for zero_mhz, band in _BANDS:
        if band[0] <= frequency_mhz <= band[-1] and (frequency_mhz - zero_mhz) % 5 == 0:
            return (frequency_mhz - zero_mhz) // 5
    raise RadioError(
        f"{frequency_mhz} MHz is not a Wi-Fi channel. Give a frequency such as 2412, 5180 or 5955."
    )


def frequency_of(number: int, near_mhz: int) -> int:
    """The frequency of a channel number in the band of `near_mhz`; bands reuse the numbers."""
    if near_mhz < 3000:
        return 2484 if number == 14 else 2407 + 5 * number
    if near_mhz < 5925:
        return 5000 + 5 * number
    return 5935 if number == 2 else 5950 + 5 * number


def centre_mhz(channel: Channel) -> int:
    """The centre of the whole width: the one given, once checked, or the channel plan's."""
    primary, width = channel.frequency_mhz, channel.width_mhz
    channel_number(primary)
    if width not in _WIDTHS_MHZ:
        raise RadioError(f"{width} MHz is not a channel width. Choose 20, 40, 80, 160 or 320.")
    centres = _centres_mhz(primary, width)
    if not centres:
        raise RadioError(f"no {width} MHz channel includes {primary} MHz. Choose a smaller width.")
    if channel.centre_mhz is None:
        return centres[0]
    if channel.centre_mhz not in centres:
        raise RadioError(
            f"a {width} MHz channel on {primary} MHz cannot be centred on {channel.centre_mhz} "
            f"MHz. Give {' or '.join(map(str, centres))}, or leave the centre out."
        )
    return channel.centre_mhz


def default_preamble(channel: Channel) -> Literal["ht", "vht", "he"]:
    """The oldest preamble that carries this width on this band, legacy aside."""
    if channel.frequency_mhz >= 5925:
        return "he"
    return "ht" if channel.width_mhz <= 40 else "vht"


def _centres_mhz(primary: int, width: int) -> list[int]:
    """Every centre that the plan allows, the usual one first."""
    if width == 20:
        return [primary]
    if primary < 3000:  # The second channel lies above or below; above only up to 11 by default.
        sides = (10, -10) if primary <= 2442 else (-10, 10)
        return [primary + s for s in sides if width == 40 and 2422 <= primary + s <= 2462]
    starts = (0, 160) if width == 320 else (0,)  # 320 MHz channels come in two overlapping sets.
    return [
        edge + width // 2
        for low, high in _BONDED_SPANS_MHZ
        for start in starts
        for edge in range(low + start, high - width + 1, width)
        if primary in range(edge + 10, edge + width, 20)
    ]
