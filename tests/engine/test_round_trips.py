import numpy as np
import pytest

from ftm_engine import UnsuitableError
from ftm_engine.round_trips import (
    DW1000_COUNTER,
    FTM_COUNTER,
    DataAckCalibration,
    calibrate_data_ack,
    data_ack_ranges,
    double_sided_ranges,
    samples_needed,
    single_sided_ranges,
)

C = 299_792_458.0
STATIONS = {1: (0.0, 0.0, 2.0), 2: (9.0, 0.0, 2.0)}
IDS = np.array([1, 2, 1, 2])
TRUE_M = np.array([0.0, 3.0, 17.5, 120.0])
REPLY_S, FINAL_S = 1e-3, 3e-3


def exchanges(counter, station_ppm, client_ppm=0.0):
    """Six stamps each. Both counters wrap in the middle of the second exchange."""
    flight = TRUE_M[:, None] / C
    waits = np.array([0, 0, REPLY_S, REPLY_S, REPLY_S + FINAL_S, REPLY_S + FINAL_S])
    true_s = 0.1 * np.arange(-1, 3)[:, None] - 5e-4 + waits + flight * [0, 1, 1, 2, 2, 3]
    by_client = np.array([True, False, False, True, True, False])
    read_s = true_s * (1 + 1e-6 * np.where(by_client, client_ppm, station_ppm)) + 1e-4 * by_client
    return np.rint(read_s * 1e12 / counter.tick_ps).astype(np.int64) % counter.wrap_ticks


@pytest.mark.parametrize("counter", [FTM_COUNTER, DW1000_COUNTER])
def test_single_sided_errs_by_half_the_reply_times_drift(counter):
    stamps = exchanges(counter, station_ppm=20)[:, :4]
    plain = single_sided_ranges(stamps, IDS, STATIONS, counter=counter)
    np.testing.assert_allclose(plain.range_m, TRUE_M - C * REPLY_S * 20e-6 / 2, atol=0.005)
    np.testing.assert_allclose(plain.time_ps, np.arange(4) * 1e11, atol=20)
    mended = single_sided_ranges(stamps, IDS, STATIONS, counter=counter, drift_ppm=20)
    np.testing.assert_allclose(mended.range_m, TRUE_M, atol=0.005)


@pytest.mark.parametrize("counter", [FTM_COUNTER, DW1000_COUNTER])
def test_double_sided_cancels_drift_with_unequal_reply_times(counter):
    stamps = exchanges(counter, station_ppm=20, client_ppm=-25).astype(np.uint64)
    ranges = double_sided_ranges(stamps, IDS, STATIONS, counter=counter, time_ps=[5, 6, 7, 8])
    np.testing.assert_allclose(ranges.range_m, TRUE_M, atol=0.005)
    assert ranges.time_ps.tolist() == [5, 6, 7, 8]
    assert ranges.station.tolist() == IDS.tolist()


def test_unsuitable_stamps_are_refused():
    stamps = exchanges(FTM_COUNTER, 0)[:, :4]
    for bad, ids, reason in [
        (stamps.astype(float), IDS, "must be integers"),
        (stamps[:, :3], IDS, "a row for each exchange"),
        (stamps[:, [0, 2, 1, 3]], IDS, "response sent does not come after poll received"),
        (stamps, IDS[:3], "one id for each"),
        (stamps, IDS + 1, "station 3 has no position"),
    ]:
        with pytest.raises(UnsuitableError, match=reason):
            single_sided_ranges(bad, ids, STATIONS)
    assert len(single_sided_ranges(stamps[:0], [], STATIONS)) == 0


def bursts(distance_m, zero, seed):
    cycles = zero + 2 * np.array(distance_m)[:, None] / 0.694 / C * 44e6
    return np.floor(cycles + np.random.default_rng(seed).normal(0, 2, (len(distance_m), 3000)))


def test_data_ack_follows_the_papers_figures():
    assert samples_needed(2.0) == 246
    one_cycle_m = DataAckCalibration(6000, 0.694).range_m([6000, 6002])
    assert one_cycle_m == pytest.approx([0.694 * C / 88e6])


def test_calibrated_bursts_give_ranges_finer_than_a_cycle():
    known = [0, 0, 5, 10, 15, 20]
    calibrations = {i: calibrate_data_ack(bursts(known, 6000 + 70 * i, i), known) for i in (1, 2)}
    assert calibrations[1].coefficient == pytest.approx(0.694, abs=0.01)
    counts = np.vstack([bursts([7.3], 6070, 3), bursts([12.9, 4], 6140, 4)])
    counts[:, :30], counts[:, 30:60], counts[2] = np.nan, 65535, np.nan
    ranges = data_ack_ranges(
        counts, [1, 2, 2], STATIONS, time_ps=[0, 10, 20], calibrations=calibrations
    )
    np.testing.assert_allclose(ranges.range_m, [7.3, 12.9], atol=0.3)
    assert ranges.row.tolist() == [0, 1]


def test_unsuitable_bursts_are_refused():
    with pytest.raises(UnsuitableError, match="burst at 0 m"):
        calibrate_data_ack([[6001], [6002]], [5, 10])
    with pytest.raises(UnsuitableError, match="do not grow"):
        calibrate_data_ack([[6001], [6000]], [0, 10])
    with pytest.raises(UnsuitableError, match="one distance"):
        calibrate_data_ack([[6001], [6000]], [0])
    with pytest.raises(UnsuitableError, match="station 1 has no calibration"):
        data_ack_ranges([[6000]], [1], STATIONS, time_ps=[0], calibrations={})
