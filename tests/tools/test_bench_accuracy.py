import json
from dataclasses import replace

import pytest

from ftm_tools.benchmarks.accuracy import Check, PublicFiles
from ftm_tools.benchmarks.accuracy_cases import CASES


@pytest.fixture(scope="module")
def files(public_data):
    return PublicFiles(public_data)


def case(name):
    (found,) = (case for case in CASES if case.name == name)
    return found


def test_every_case_is_found_in_the_public_data(files):
    assert files.cases == list(CASES)


def test_no_survey_is_scored_on_the_rows_that_it_was_learned_from():
    surveyed = [(c.survey_from, walk) for c in CASES if c.survey_from for walk in c.walks]
    assert len(surveyed) == 12
    for learned, scored in surveyed:
        assert learned.file != scored.file or {learned.half, scored.half} == {"first", "second"}


def test_a_survey_from_office2_meets_its_targets_with_the_plan_too(files):
    line = files.measure(case("Office1, survey from Office2, plan"))
    assert len(line.checks) == 8
    assert [check for check in line.checks if not check.met] == []


@pytest.mark.parametrize("name", ["Office1", "Office4"])
def test_a_survey_without_truth_does_no_harm_live(files, name):
    plain = files.measure(case(name)).live
    learned = files.measure(case(f"{name}, survey from Office2 without truth")).live
    assert learned.p67_m < 1.03 * plain.p67_m
    assert learned.p95_m < 1.03 * plain.p95_m


def test_the_reference_column_is_the_authors_and_a_miss_shows(files):
    line = files.measure(replace(case("RD, 4 bSTAs"), live_at_most_m=(0.01, 100)))
    assert (line.reference.p67_m, line.reference.p95_m) == pytest.approx((1.928, 3.191), abs=0.005)
    assert [(c.name, c.met) for c in line.checks[:2]] == [("live 67%", False), ("live 95%", True)]
    assert [Check("", share, 0.9, 0.99).met for share in (0.89, 0.95, 1.0)] == [False, True, False]


def test_files_are_found_at_any_depth_and_missing_ones_are_named(ftm, public_data, tmp_path):
    for folder, source in (("a/b", "ftm"), ("z", "ftm/reference")):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "Office4_80MHz.csv").symlink_to(
            public_data / source / "Office4_80MHz.csv"
        )
    (tmp_path / "a/loop").symlink_to(tmp_path)
    result = ftm("bench", "accuracy", tmp_path, "--json")
    (line,) = json.loads(result.stdout)
    assert (line["case"], round(line["reference"]["p95_m"], 2)) == ("Office4", 2.30)
    assert line["met"] == all(check["met"] for check in line["checks"])
    assert "RD.csv" in result.stderr
    assert "map_80MHz.png" in result.stderr
    live = "{p67_m:.2f} / {p95_m:.2f}".format(**line["live"])
    assert live in ftm("bench", "accuracy", tmp_path).stdout
    assert f"| {live} |" in ftm("bench", "accuracy", tmp_path, "--markdown").stdout


def test_a_folder_without_the_files_says_where_to_get_them(ftm, tmp_path):
    assert "on GitHub" in ftm("bench", "accuracy", tmp_path).stderr
    assert "no such folder" in ftm("bench", "accuracy", tmp_path / "absent").stderr
    (tmp_path / "Office6_40MHz.csv").write_text("<html>Not Found</html>\n")
    assert "Office6_40MHz.csv" in ftm("bench", "accuracy", tmp_path).stderr.splitlines()[-1]
