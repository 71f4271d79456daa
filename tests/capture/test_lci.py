import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.lci import Lci, decode_lci, encode_lci
from ftm_engine.errors import FtmError

# The Sydney Opera House, the worked example that hostap's own tests also use.
SYDNEY = bytes.fromhex("010008 0010 52834d12efd2b08b9b4bf1cc2c000041")


def test_the_published_example_decodes():
    lci = decode_lci(SYDNEY + bytes.fromhex("0406000000000012 060101"))
    place = (lci.latitude_deg, lci.longitude_deg)
    assert place == pytest.approx((-33.8570095, 151.2152005), abs=1e-7)
    assert lci.altitude_m == pytest.approx(11.2, abs=1 / 256)
    assert (lci.latitude_uncertainty_deg, lci.altitude_uncertainty_m, lci.datum) == (2**-10, 64, 1)


def test_the_published_example_encodes():
    lci = Lci(-33.8570095, 151.2152005, 11.2, None, 0.0007105, 0.0007055, 33.7)
    assert encode_lci(lci).startswith(SYDNEY)


def test_the_location_need_not_be_the_first_subelement():
    assert decode_lci(SYDNEY[:3] + bytes([6, 1, 1]) + SYDNEY[3:]) == decode_lci(SYDNEY)


def test_a_floor_is_not_an_altitude():
    assert decode_lci(encode_lci(Lci(1, -2, floor=-2.5))) == Lci(1, -2, floor=-2.5)


@pytest.mark.parametrize(
    "report",
    [
        b"",
        SYDNEY[:-1],
        bytes.fromhex("010008 0000"),  # "I do not know where I am."
        b"\x01\x04" + SYDNEY[2:],  # Refused.
        b"\x01\x00\x0b" + SYDNEY[3:],  # A civic address.
        SYDNEY[:9] + b"\x70" + SYDNEY[10:],  # Beyond the pole.
    ],
)
def test_reports_without_a_location_give_none(report):
    assert decode_lci(report) is None


@pytest.mark.parametrize("lci", [Lci(91, 0), Lci(0, float("nan")), Lci(0, 0, float("inf"))])
def test_no_place_on_earth_is_refused(lci):
    with pytest.raises(FtmError, match="no place on Earth"):
        encode_lci(lci)


@given(st.floats(-90, 90), st.floats(-180, 180), st.floats(-1e4, 1e4), st.floats(0, 100))
def test_any_place_survives_and_no_uncertainty_shrinks(latitude, longitude, altitude, uncertainty):
    lci = decode_lci(encode_lci(Lci(latitude, longitude, altitude, None, uncertainty)))
    assert (lci.latitude_deg, lci.longitude_deg) == pytest.approx((latitude, longitude), abs=2**-25)
    assert lci.altitude_m == pytest.approx(altitude, abs=2**-8)
    assert lci.latitude_uncertainty_deg >= uncertainty * (1 - 1e-12)


@given(st.sampled_from([b"", SYDNEY[:3], SYDNEY[:5]]), st.binary(min_size=16, max_size=40))
def test_any_bytes_give_a_place_on_earth_or_none(start, rest):
    lci = decode_lci(start + rest)
    assert lci is None or (abs(lci.latitude_deg) <= 90 and abs(lci.longitude_deg) <= 180)
