import gzip

import numpy as np
import pytest

from ftm_engine.errors import InputError
from ftmd.dataset.track import Track
from ftmd.dataset.track_file import Planned, read_plan, read_trajectory

T = 1_700_000_000
TUM = f"# timestamp tx ty tz qx qy qz qw\n{T}.5 1.5 -2 0.25 0 0 0 1\n{T + 1}.5 3 4 0.25 0 0 0 1\n"
SPREADSHEET = f"Run 3\r\n\r\nX;Y;Z;Time\r\n1,5;-2;0,25;{T},5\r\n;;;\r\n3;4;0,25;{T + 1},5\r\n"


@pytest.mark.parametrize(
    "content",
    [
        TUM.encode(),
        TUM.partition("\n")[2].encode(),
        TUM.replace("# ", "# Robot two: ").encode(),
        TUM.replace("# timestamp tx ty tz", "# seen by lidar, time,x,y,z,").encode(),
        f"# time [s] x [m] y [m] z [cm]\n{T}.5 1.5 -2 25\n{T + 1}.5 3 4 25\n".encode(),
        f"# seq t x y z\n7 {T}.5 1.5 -2 .25\n8 {T + 1}.5 3 4 .25\n".encode(),
        TUM.replace("# ", "#Robot: ").encode(),
        gzip.compress(TUM.encode()),
        SPREADSHEET.encode("utf-16"),
        f"time,x,y,z\n{T + 1}.5,3,4,.25\n{T}.7,NaN,NaN,NaN\n{T}.5,1.5,-2,.25\n".encode("utf-8-sig"),
        f"time_ms,x (cm),y (cm),z (mm)\n{T}500,150,-200,250\n{T + 1}500,300,400,250\n".encode(),
        b"time,x,y,z\n2023-11-14T22:13:20.5Z,1.5,-2,.25\n2023-11-14T23:13:21.5+01:00,3,4,.25\n",
        (
            "%time,field.header.seq,field.pose.position.x,field.pose.position.y,"
            "field.pose.position.z,field.pose.orientation.x\n"
            f"{T}500000000,7,1.5,-2,.25,9\n{T + 1}500000000,8,3,4,.25,9\n"
        ).encode(),
        (
            "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w []\n"
            f"{T}500000000,1.5,-2,.25,1\n{T + 1}500000000,3,4,.25,1\n"
        ).encode(),
    ],
    ids=lambda _: "file",
)
def test_one_trajectory_however_it_is_saved(tmp_path, content):
    (path := tmp_path / "path").write_bytes(content)
    track = read_trajectory(path)
    np.testing.assert_allclose(track.time_s - T, [0.5, 1.5], atol=1e-6)
    np.testing.assert_allclose(track.position_m, [(1.5, -2, 0.25), (3, 4, 0.25)])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no position"),
        ("time,x,y\n1,2,three\n", r"line 2.*'three', which is not a number"),
        ("x,y,z\n1,2,3\n", "names no column time"),
        ("1 2 3 4 5 6\n", "6 columns and no header"),
        ("time,x,y\n0,1,1\n900000,1,1\n", "span 250 hours.*time_ms"),
        ("time,x,y\n12:00,1,1\n", "ISO 8601"),
    ],
)
def test_a_bad_trajectory_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "path.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_trajectory(path)


@pytest.mark.parametrize(
    "text", ["door,1,2\ndesk,3.5,4\n", "1 2 door\n3.5 4 desk\n", "y;x;Name\n2;1;door\n4;3,5;desk\n"]
)
def test_a_plan_names_its_points(tmp_path, text):
    (path := tmp_path / "plan.csv").write_text(text)
    assert read_plan(path) == [Planned("door", 1, 2, None), Planned("desk", 3.5, 4, None)]


def test_a_track_is_unknown_outside_itself_and_in_its_gaps():
    track = Track.of([(t, 2 * t, 0, 1) for t in (0, 1, 2, 3, 30, 31)]).with_gaps()
    x_m = track.at(np.array([-1, 0.5, 3, 10, 30.5, 32]))[:, 0]
    np.testing.assert_array_equal(x_m, [np.nan, 1, 6, np.nan, 61, np.nan])
