import pytest

from ftm_capture.channels import centre_mhz, channel_number, default_preamble, frequency_of
from ftm_capture.radio import Channel, RadioError


@pytest.mark.parametrize(
    ("mhz", "number"),
    [(2412, 1), (2472, 13), (2484, 14), (5180, 36), (5885, 177), (5935, 2), (5955, 1), (7115, 233)],
)
def test_numbers_and_frequencies_agree(mhz, number):
    assert channel_number(mhz) == number
    assert frequency_of(number, mhz) == mhz


@pytest.mark.parametrize(
    ("primaries", "width", "centres"),
    [  # The centre channels of IEEE 802.11 annex E.
        (range(5180, 5886, 5), 40, [*range(38, 63, 8), *range(102, 143, 8), *range(151, 176, 8)]),
        (range(5180, 5886, 5), 80, [42, 58, 106, 122, 138, 155, 171]),
        (range(5180, 5886, 5), 160, [50, 114, 163]),
        (range(5955, 7116, 20), 40, range(3, 228, 8)),
        (range(5955, 7116, 20), 80, range(7, 216, 16)),
        (range(5955, 7116, 20), 160, range(15, 208, 32)),
    ],
)
def test_wide_channels_follow_the_standard_plan(primaries, width, centres):
    found = []
    for primary in primaries:
        try:
            centre = centre_mhz(Channel(primary, width))
        except RadioError:
            continue
        assert abs(centre - primary) <= width / 2 - 10
        found.append(channel_number(centre))
    assert found == [number for number in centres for _ in range(width // 20)]


@pytest.mark.parametrize(
    ("channel", "centre"),
    [
        (Channel(2412), 2412),
        (Channel(2412, 40), 2422),
        (Channel(2462, 40), 2452),
        (Channel(2437, 40, 2427), 2427),
        (Channel(6115, 320), 6105),
        (Channel(6115, 320, 6265), 6265),
    ],
)
def test_a_centre_may_be_chosen_where_the_plan_has_two(channel, centre):
    assert centre_mhz(channel) == centre


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        (Channel(36), "not a Wi-Fi channel"),
        (Channel(5181), "not a Wi-Fi channel"),
        (Channel(5180, 30), "not a channel width"),
        (Channel(2412, 80), "no 80 MHz channel"),
        (Channel(2484, 40), "no 40 MHz channel"),
        (Channel(5180, 320), "no 320 MHz channel"),
        (Channel(5180, 80, 5290), "Give 5210"),
    ],
)
def test_impossible_channels_are_refused(channel, cause):
    with pytest.raises(RadioError, match=cause):
        centre_mhz(channel)


def test_the_preamble_follows_width_and_band():
    channels = [Channel(2412), Channel(5180, 40), Channel(5180, 80), Channel(5955)]
    assert [default_preamble(channel) for channel in channels] == ["ht", "ht", "vht", "he"]
