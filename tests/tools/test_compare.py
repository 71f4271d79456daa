import html.parser
import json

import numpy as np
import pytest
from PIL import Image

AWKWARD = "<i>$\\x$&amp;"
PLUGIN = """
import os
import numpy as np
from ftm_engine import Fixes
from ftm_engine.trackers.registry import Method

print("chatter at import")


class Still:
    '''At (3, 4) on every other row. The last rows need a module that is slow to import.'''

    def __init__(self, options):
        pass

    def update(self, batch):
        os.write(1, b"chatter")
        if batch.row[-1] > 20:
            import acme_slow
        batch = batch[::2]
        estimates = np.tile([3.0, 4, 0, 1, 1, 1, 0, 1], (len(batch), 1))
        return Fixes.from_estimates(batch.row, batch.time_ps, estimates)

    def finish(self):
        return Fixes.empty()


class Raising(Still):
    def update(self, batch):
        raise KeyError("<u>")


class Astray(Still):
    def finish(self):
        return Fixes.from_estimates(np.array([999]), np.array([0]), np.ones((1, 8)))


STILL, RAISING, ASTRAY = (
    Method("<s>", {"fingerprint": f"acme_compared:{c.__name__}"}) for c in (Still, Raising, Astray)
)
"""
SLOW = "import time\nend = time.process_time() + 0.3\nwhile time.process_time() < end: pass"
ENTRY_POINTS = f"""[ftmstack.methods]
{AWKWARD} = acme_compared:STILL
raising = acme_compared:RAISING
astray = acme_compared:ASTRAY
missing = acme_missing:METHOD
"""
CORNERS = np.array([[0, 0], [6, 0], [0, 6]])


def table_at(path, places, truth=True):
    rss = -40 - 4 * np.linalg.norm(np.array(places)[:, None] - CORNERS, axis=2)
    header = "X,Y," * truth + "A RSS,B RSS,C RSS"
    np.savetxt(
        path, np.hstack([places, rss]) if truth else rss, "%.1f", ",", header=header, comments=""
    )
    return path


@pytest.fixture
def surveyed(ftm, tmp_path):
    train = table_at(tmp_path / "train.csv", [(x, y) for x in (0, 2, 4, 6) for y in (0, 2, 4, 6)])
    assert ftm("survey", train, "-o", tmp_path / "survey").exit_code == 0
    return train, tmp_path / "survey"


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_it_ranks_all_that_run_and_says_why_the_others_did_not(
    ftm, surveyed, tmp_path, monkeypatch
):
    (info := tmp_path / "acme-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    (tmp_path / "acme_compared.py").write_text(PLUGIN)
    (tmp_path / "acme_slow.py").write_text(SLOW)
    monkeypatch.syspath_prepend(tmp_path)
    test = table_at(tmp_path / "<q>$_$.csv", [(0, 0)] * 30)
    report, plot, survey = tmp_path / "report.html", tmp_path / "cdf.png", surveyed[1]
    options = ["--survey", survey, "--cell", 2, "--jobs", 1, "--json", "-o", report, "--plot", plot]
    answer = json.loads(ftm("compare", test, *options).stdout)

    methods = {entry["method"]: entry for entry in answer["methods"]}
    assert methods.keys() == {"cell-id", "fingerprint", "fingerprint-kalman", AWKWARD}
    errors = [entry["horizontal"]["p67_m"] for entry in methods.values()]
    assert errors == sorted(errors)
    still = methods[AWKWARD]
    assert (still["horizontal"]["p67_m"], still["coverage"], still["given"]) == (10, 0.5, [])
    assert 30 / still["rows_per_s"] < 0.15, "its import of 0.3 s must not count"
    ftm("locate", test, "--survey", survey, "-o", tmp_path / "fixes.csv")
    alone = ftm("evaluate", tmp_path / "fixes.csv", "--truth", test, "--cell", 2, "--json")
    expected = json.loads(alone.stdout)["horizontal"]
    assert methods["fingerprint"]["horizontal"] == pytest.approx(expected, abs=1e-3)
    assert answer["warnings"] == []

    why = {entry["method"]: f"{entry['cause']}: {entry['reason']}" for entry in answer["left_out"]}
    assert why["ekf"] == "unfit: not made for fingerprint input."
    assert why["raising"] == "crashed: KeyError: '<u>'"
    assert why["astray"].startswith("crashed: its fixes name rows")
    assert "cannot be loaded" in why["missing"]

    page = Page(report)
    assert not page.tags & {"q", "i", "s", "u", "script"}
    assert {test.name, AWKWARD, "<s>", "10.00"} <= set(page.texts)
    assert [address[:5] for address in page.addresses] == ["data:"] * 3
    assert Image.open(plot).width > 500


def test_it_warns_of_a_survey_of_the_input_however_that_is_saved(ftm, surveyed, tmp_path):
    train, survey = surveyed
    (copy := tmp_path / "copy.csv").write_text(train.read_text(), "utf-16", newline="\r\n")
    result = ftm("compare", copy, "--survey", survey, "--method", "fingerprint,nls")
    assert "The survey was learned from copy.csv itself" in result.stderr
    assert "50% (cells)" in result.stdout
    assert "Not run: not made for fingerprint input." in result.stdout


def test_without_truth_there_are_coverage_speed_and_tracks(ftm, tmp_path):
    stations = {1: (0, 0), 2: (10, 0), 3: (0, 10), 4: (10, 10), 5: (5, 20)}
    lines = [
        f"{n / 10},NaN,NaN,NaN,{np.hypot(x - 3, y - 4):.3f},{x},{y},1,{i}"
        for n, (i, (x, y)) in enumerate([*stations.items()] * 10)
    ]
    (walk := tmp_path / "walk.csv").write_text("\n".join(lines))
    options = ["--method", "lls", "--method", "fingerprint", "--height", 1, "--exclude", "5,9"]
    result = ftm("compare", walk, *options, "--jobs", 1, "-o", tmp_path / "report.html")
    header, _, row, *_ = (line.split() for line in result.stdout.splitlines())
    assert header == ["method", "coverage", "rows/s"]
    assert row[:2] == ["lls", f"{38 / 40:.1%}"], "the first two ranges give no fix"
    assert "Refused: this method needs a survey" in result.stdout
    assert "no station 9 to exclude" in result.stderr
    assert {"Tracks", "Error"} & set(Page(tmp_path / "report.html").texts) == {"Tracks"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--method", "nope"], "there is no method 'nope'"),
        (["--method", "ekf"], "no method gave a fix"),
        (["--exclude", "1"], "has no station ids"),
        (["-o", "table.csv"], "is also an input"),
        (["-o", "a.png", "--plot", "a.png"], "different names"),
        (["-o", "nowhere/a.html"], "folder does not exist"),
        (["--plot", "a.doc"], "cannot draw"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(ftm, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    result = ftm("compare", table_at("table.csv", [(0, 0)]), *options)
    assert result.exit_code
    assert words in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]
