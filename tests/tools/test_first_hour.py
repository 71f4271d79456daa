"""A newcomer's ordinary mistakes each get a pointer."""

import pytest

from ftm_engine.formats.database import write_database
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, grid_venue, simulate


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("typed", "meant"), [("locat", "locate"), ("bench acuracy", "accuracy")])
def test_a_mistyped_command_gets_the_nearest(ftm, typed, meant):
    result = ftm(*typed.split())
    assert result.exit_code == 2
    assert f"Did you mean '{meant}'?" in result.stderr


def test_fixes_scored_against_another_recording_get_a_warning(ftm):
    for name, seed, duration in ("walk.csv", 1, 5), ("other.csv", 2, 10):
        recording = simulate(Scenario(seed=seed, duration=duration))
        write_database(name, recording.measurements, recording.truth)
    assert ftm("locate", "walk.csv", "-o", "fixes.csv").exit_code == 0
    assert ftm("evaluate", "fixes.csv", "--truth", "walk.csv").stderr == ""
    assert "Did the fixes come from" in ftm("evaluate", "fixes.csv", "--truth", "other.csv").stderr


def test_a_campaign_names_a_setting_that_changed_nothing(ftm, tmp_path):
    (tmp_path / "office.toml").write_text('kind = "two-way"\nduration = 5\n')
    (tmp_path / "noise.toml").write_text(
        'scenario = "office.toml"\nmethods = ["lls"]\n[vary]\n'
        "channel.broadcast.noise_m = [0.3, 3]\nchannel.two_way.noise_m = [0.3, 3]\n"
    )
    said = ftm("campaign", "noise.toml", "--jobs", 1).stderr
    assert "channel.broadcast.noise_m changed no result" in said
    assert "two_way" not in said


def test_deploy_leads_from_a_bare_venue_to_named_hosts(ftm):
    write_venue("venue.toml", grid_venue(3))
    bare = ftm("deploy", "venue.toml", "--no-wheels")
    assert "Next: name the hosts" in bare.stdout
    assert "not in the fleet" not in bare.stderr
    named = ftm("deploy", "--client", "laptop", "--no-wheels")
    assert "Next: ftm deploy -o deploy --install" in named.stdout
    assert "deploy/hosts/client is not in the fleet" in named.stderr


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("client_hieght = 1\n[[station]]\nid = 1\nposition = [0, 0, 2]", "client_height"),
        ("[[station]]\nid = 1\nposition = [0, 0, 2]\nfrequncy = 5180", "frequency"),
        ("[channel.two_way]\nnoise = 1", "noise_m"),
    ],
)
def test_a_misspelt_optional_setting_gets_the_nearest(ftm, tmp_path, text, meant):
    (tmp_path / "typo.toml").write_text(text)
    assert f"Did you mean {meant}?" in ftm("simulate", "typo.toml").stderr


def test_a_bad_change_is_not_blamed_on_a_line_of_the_scenario(ftm, tmp_path):
    (tmp_path / "good.toml").write_text('[walk]\ngait = "legs"\n')
    (tmp_path / "bad.toml").write_text('[walk]\ngate = "legs"\n')
    changed = ftm("simulate", "good.toml", "--set", "walk.gaits=legs").stderr
    assert "good.toml: with 'walk.gaits' changed, there is no setting 'gaits'" in changed
    assert "bad.toml, line 2: there is no" in ftm("simulate", "bad.toml", "--seed", 1).stderr
