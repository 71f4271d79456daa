"""Tables and phone walks made from equations, so that the right answers are known."""

import numpy as np
from scipy.spatial.transform import Rotation

ACCESS_POINTS = np.array([[x, y] for x in range(-10, 61, 14) for y in range(-10, 41, 12)], float)
START_MS = 1_700_000_000_000
STEP_HZ, STEP_M, RATE_HZ = 1.8, 0.7, 50


def rss_dbm(place, points):
    return -35 - 25 * np.log10(1 + np.linalg.norm(points - place, axis=1))


def table_text(places, seed=0, repeats=5, noise=1.0):
    rng, points = np.random.default_rng(seed), np.array([[0, 0], [10, 0], [3, 9]])
    names = [f"AP{i} {unit}" for unit in ("RTT(mm)", "RSS(dBm)") for i in (1, 2, 3)]
    lines = [",X,Y," + ",".join(names) + ",LOS APs"]
    for place in np.repeat(places, repeats, axis=0):
        rtt = 500 * np.linalg.norm(points - place, axis=1) + rng.normal(0, 80 * noise, 3)
        rss = rss_dbm(place, points) + rng.normal(0, 0.7 * noise, 3)
        cells = [len(lines) - 1, *place, *rtt.round(1), *rss.round(2), "1 2"]
        lines.append(",".join(map(str, cells)))
    return "\n".join(lines) + "\n"


def path(corners):
    """Times, places and headings of a walk at an even pace, which turns over half a second."""
    corners = np.array(corners, float) @ [1, 1j]
    along = np.r_[0, np.abs(np.diff(corners)).cumsum()]
    time_s = np.arange(0, along[-1] / (STEP_HZ * STEP_M), 1 / RATE_HZ)
    place = np.interp(time_s * STEP_HZ * STEP_M, along, corners)
    heading = np.unwrap(np.angle(np.gradient(place)))
    heading = np.convolve(np.pad(heading, 12, "edge"), np.full(25, 1 / 25), "valid")
    return (
        time_s,
        place,
        heading,
        np.minimum(np.round(along / STEP_HZ / STEP_M * RATE_HZ), len(time_s) - 1),
    )


def walk_text(corners, seed=0, pitch=0.0, bounce=4.8, compass_error=0.0, leave_out=()):
    rng = np.random.default_rng(seed)
    time_s, place, heading, marks = path(corners)

    def attitude(angle):
        return Rotation.from_euler("ZX", np.c_[angle - np.pi / 2, np.full(len(angle), pitch)])

    def felt(world):
        return attitude(heading).inv().apply(world)

    up = np.outer(np.ones(len(time_s)), [0, 0, 1])
    lift = 9.81 + bounce * np.sin(2 * np.pi * STEP_HZ * time_s) + rng.normal(0, 0.2, len(time_s))
    sensors = {
        "ACCELEROMETER": felt(up * lift[:, None]),
        "MAGNETIC_FIELD": felt([0, 20, -40]),
        "GYROSCOPE": felt(up * np.gradient(heading, time_s)[:, None]),
        "ROTATION_VECTOR": attitude(heading + compass_error).as_quat(canonical=True)[:, :3],
    }
    lines = []
    for k, ms in enumerate((START_MS + np.round(1000 * time_s)).astype(int)):
        if k in marks:
            lines.append(f"{ms}\tTYPE_WAYPOINT\t{place[k].real:.3f}\t{place[k].imag:.3f}")
        for name, values in sensors.items():
            lines.append("{}\tTYPE_{}\t{:.5f}\t{:.5f}\t{:.7f}\t3".format(ms, name, *values[k]))
        if k % 100 == 50:
            heard = rss_dbm([place[k].real, place[k].imag], ACCESS_POINTS)
            for i, dbm in enumerate(heard + rng.normal(0, 2, len(heard))):
                lines.append(
                    f"{ms}\tTYPE_WIFI\t-\t02:00:00:00:00:{i:02x}\t{dbm:.0f}\t5180\t{ms - 300}"
                )
    return "".join(line + "\n" for line in lines if line.split("\t")[1][5:] not in leave_out)
