import io
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_engine.errors import InputError
from ftm_engine.survey import file
from ftm_engine.survey.file import read_survey, write_survey
from ftm_engine.survey.model import Survey

SURVEY = Survey(
    kind="two-way",
    station=np.array([7, -(2**62)]),
    position_m=np.array([[0.0, 0.0, 2.0], [9.0, 1.0, 2.0]]),
    grid_m=np.array([[0.0, 0.0, 0.5], [-3.0, 4.0, 1.0]]),
    grid_shape=np.array([[2, 3], [2, 2]]),
    nodes=np.linspace(0.1, 1, 40, dtype=np.float32).reshape(10, 4),
    delay_s=1.2,
    models={"network": {"layer/0": np.eye(3).T[::2], "names": np.array(["ä", "b"])}},
)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("survey") / "lab.survey"
    write_survey(path, SURVEY)
    return path


def altered(written, **changes):
    """A copy with some arrays replaced by others or by raw bytes; None removes one."""
    path = written.with_name("altered.survey")
    with np.load(written) as arrays, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in (dict(arrays) | changes).items():
            if value is not None:
                with archive.open(f"{name}.npy", "w") as stream:
                    stream.write(value) if isinstance(value, bytes) else np.save(stream, value)
    return path


def test_a_survey_reads_back_and_writes_the_same_bytes(written, tmp_path):
    survey = read_survey(written)
    np.testing.assert_equal(vars(survey), vars(SURVEY))
    write_survey(tmp_path / "again", survey)
    assert (tmp_path / "again").read_bytes() == written.read_bytes()


def test_arrays_of_a_later_release_are_passed_over(written):
    survey = read_survey(altered(written, novelty=np.ones(3), delay_s=None))
    np.testing.assert_equal(vars(survey), vars(replace(SURVEY, delay_s=0.0)))


def boastful_header():
    stream = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**13, 4)}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ftm_survey_version": np.array(2), "nodes": b"?"}, "version 2.*Upgrade ftmstack"),
        ({"ftm_survey_version": None}, "not a survey"),
        ({"ftm_survey_version": np.array("1")}, "bad version"),
        ({"kind": np.array("sonar")}, "unknown kind"),
        ({"nodes": None}, "nodes is missing"),
        ({"nodes": np.array([{}], object)}, "not a plain array"),
        ({"nodes": boastful_header()}, "not of its stated size"),
        ({"nodes": SURVEY.nodes * np.nan}, "nodes has the wrong"),
        ({"nodes": SURVEY.nodes * 2}, "out of range"),
        ({"nodes": SURVEY.nodes[:-1]}, "grids do not match"),
        ({"grid_shape": np.array([[-2, -3], [2, 2]])}, "grids do not match"),
        ({"grid_shape": np.array([[2**32, 2**32], [2, 5]])}, "grids do not match"),
        ({"grid_m": np.zeros((2, 3))}, "no spacing"),
        ({"station": np.array([7, 7])}, "stations do not match"),
        ({"station": np.array([7.5, 8])}, "station has the wrong"),
        ({"delay_s": np.array(np.nan)}, "delay"),
        ({"delay_s": np.ones(2)}, "damaged"),
    ],
)
def test_a_bad_survey_is_refused_with_the_cause(written, changes, cause):
    with pytest.raises(InputError, match=rf"altered\.survey: .*{cause}"):
        read_survey(altered(written, **changes))


def test_the_size_is_limited_once_unpacked_too(written, monkeypatch):
    monkeypatch.setattr(file, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to at most"):
        read_survey(altered(written, padding=np.zeros(2**18)))


@given(st.data())
def test_a_damaged_file_is_refused_or_still_gives_the_same_grids(written, data):
    damaged = bytearray(written.read_bytes())
    at = data.draw(st.integers(0, len(damaged) - 1))
    damaged[at : at + data.draw(st.sampled_from([1, 1, 1, 10**6]))] = data.draw(
        st.binary(max_size=1)
    )
    path = written.with_name("damaged.survey")
    path.write_bytes(damaged)
    try:
        nodes = read_survey(path).nodes
    except InputError:
        return
    np.testing.assert_equal(nodes, SURVEY.nodes)
