import numpy as np
import pytest
from click.testing import CliRunner

from ftm_engine.sim import Scenario
from ftm_engine.sim.crowd import Crowd
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import FormatError, unpack
from ftm_engine.tags.pipeline import Pipeline
from ftm_engine.tags.reports import FIX, Report
from ftmd.cli import main
from ftmd.cluster import tracking
from ftmd.cluster.link import ClusterError
from ftmd.cluster.messages import Erase, Order, Reported, Setup, decode, encode
from ftmd.cluster.worker import share_of
from tests.ftmd.cluster.rig import VENUE

SETUP = Setup([VENUE.model_dump(mode="json")], 300.0, 1000)


def results(reports, restoring):
    state, found = tracking.Tracking(0), []
    for sequence, order in enumerate([SETUP, *(Reported("Grid", r.to_bytes()) for r in reports)]):
        found += state.follow(sequence, decode(encode(order), Order))[0]
        state = tracking.Tracking(0, state.to_bytes()) if restoring else state
    return found


def test_results_in_pieces_hold_every_fix_and_crossing_under_rising_keys(monkeypatch):
    monkeypatch.setattr(tracking, "_PIECE_ROWS", 7)
    crowd = Crowd(Scenario(venue=VENUE), 30)
    reports = [report for second in range(6) for report in crowd.reports(second)]
    found, expected = results(reports, False), Pipeline(Layout([VENUE])).feed(reports)
    fixes = np.concatenate([unpack("tag-fixes", r.fixes, fixes=FIX)["fixes"] for r in found])
    assert fixes.tolist() == expected.fixes.tolist()
    assert sum(len(result.crossings) for result in found) == len(expected.crossings) > 0
    keys = [result.key for result in found]
    assert keys == sorted(set(keys))
    assert max(piece for _, piece in keys) > 1


def test_a_checkpoint_after_any_order_changes_no_result_even_as_dates_go_back():
    crowds = [Crowd(Scenario(venue=VENUE), 5, start_s) for start_s in (2 * 10**9, 10**9)]
    reports = [r for crowd in crowds for second in range(5) for r in crowd.reports(second)]
    found = results(reports, restoring=True)
    assert found == results(reports, restoring=False)
    assert unpack("tag-fixes", found[-1].fixes, fixes=FIX)["fixes"]["time_ns"].max() < 1.1e18


def test_a_large_report_fits_a_servers_usual_limit():
    [report, *_] = Crowd(Scenario(venue=VENUE), 40_000).reports(0)
    order = Reported("Grid", report.to_bytes())
    assert len(encode(order)) < 1 << 20 < len(order.report)
    found = Report.from_bytes(decode(encode(order), Order).report)
    assert found.receptions.tolist() == report.receptions.tolist()


def test_damage_is_told_from_a_newer_version():
    data = encode(Erase("a"))
    for damaged in b"", b"hello", data[:-1], b"\1\1zip":
        with pytest.raises(FormatError):
            decode(damaged, Order)
    with pytest.raises(ClusterError, match=r"version 2.*Upgrade"):
        decode(b"\2" + data[1:], Order)


@pytest.mark.parametrize(("workers", "partitions"), [(1, 4), (3, 4), (5, 4), (7, 64), (2, 0)])
def test_shares_are_even_and_leave_no_partition_over(workers, partitions):
    shares = [share_of(rank, workers, partitions) for rank in range(workers)]
    assert sum(shares) == partitions
    assert max(shares) - min(shares) <= 1


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ('servers = ["nats://me:open-sesame@127.0.0.1:1"]', "may not hold credentials"),
        ('servers = ["127.0.0.1"]', "nats://HOST:PORT"),
        ('servers = "nats://me:open-sesame@127.0.0.1:1"', "may not hold credentials"),
        ('password = "open-sesame"', "no setting 'password'"),
        ('user = "me"', "both user and password_file"),
        ('user = "me"\npassword_file = "empty"', "Put only the password in it"),
        ('user = "me"\npassword_file = "absent"', "absent"),
        ('tls_ca = "worker.toml"', "it is not PEM"),
    ],
)
def test_bad_settings_give_one_error_that_shows_no_password(tmp_path, lines, said):
    (tmp_path / "empty").write_text("\n")
    servers = "" if "servers" in lines else 'servers = ["nats://127.0.0.1:1"]'
    (config := tmp_path / "worker.toml").write_text(f"[cluster]\n{servers}\n{lines}\n")
    result = CliRunner().invoke(main, ["worker", "--config", str(config)], catch_exceptions=False)
    assert result.exit_code == 1
    [line] = result.stderr.splitlines()
    assert said in line
    assert "open-sesame" not in line
