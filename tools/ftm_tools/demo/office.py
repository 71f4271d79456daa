"""The demo's office: its stations, the client's route and its floor plan. Lengths are metres."""

from pathlib import Path

from PIL import Image, ImageDraw

from ftm_engine.atomic import atomic_output
from ftm_engine.sim import Scenario
from ftm_engine.units import COUNTER_WRAP_PS, PS_PER_S

NAME = "Demo office (simulated)"

X_M, Y_M = (-1.0, 25.0), (-1.0, 17.0)
_STATIONS = [
    (1.0, 4.6, 2.3),
    (11.0, 0.8, 2.2),
    (23.0, 1.0, 2.4),
    (23.0, 11.4, 2.2),
    (13.0, 15.3, 2.5),
    (2.0, 13.0, 2.2),
]
_ROUTE = [
    (4, 5.2),
    (15.5, 5.2),
    (15.5, 2.2),
    (21, 2.2),
    (21, 10.8),
    (15.8, 10.8),
    (15.8, 13),
    (10.2, 13),
    (10.2, 10.8),
    (4, 10.8),
]

# Each of these is x0, y0, x1, y1.
_OUTLINE = (0, 0, 24, 16)
_CORE = (7, 6.5, 13.5, 9.5)
_WALLS = [
    *((x0, 12, x1, 12) for x0, x1 in [(0, 3), (4, 5), (6, 9.6), (10.8, 15.2), (16.4, 18.2)]),
    *((x0, 12, x1, 12) for x0, x1 in [(19.2, 21), (22, 24)]),
    *((x, 12, x, 16) for x in (4.5, 9, 17, 20.5)),
    *((x0, 4, x1, 4) for x0, x1 in [(0, 3), (4, 5), (6, 12), (13, 13.5)]),
    *((x, 0, x, 4) for x in (4.5, 9, 13.5)),
]
_DESKS = [
    *((x, 14.4, x + 1.8, 15.2) for x in (0.8, 6.4, 17.8, 21.4)),
    *((x, 1.6, x + 1.8, 2.4) for x in (0.8, 6.4, 9.8)),
    *((16.8, y, 19.8, y + 1.5) for y in (3.8, 7.4)),
    *((22.6, y, 23.5, y + 1.8) for y in (2.6, 5.2, 7.8)),
    (10.8, 13.8, 15.2, 14.8),
    (0.5, 6.2, 1.4, 9.8),
]
_PIXELS_PER_M = 40
_WALL_COLOUR, _CORE_COLOUR, _DESK_COLOUR = "#3b4252", "#dde1e7", "#efebe4"


def office_scenario(image: Path, duration_s: float, seed: int) -> Scenario:
    """The simulator's defaults in this office, but every counter wraps before the end."""
    stations = [
        {"id": i, "mac": f"02:00:00:00:00:{i:02x}", "position": at, "frequency": 5180, "width": 80}
        for i, at in enumerate(_STATIONS, 1)
    ]
    plan = {"image": image, "x": X_M, "y": Y_M}
    return Scenario.model_validate(
        {
            "seed": seed,
            "duration": duration_s,
            "venue": {"name": NAME, "client_height": 1.4, "map": plan, "station": stations},
            "walk": {"route": _ROUTE},
            "clocks": {"wrap_within_s": min(0.6 * duration_s, COUNTER_WRAP_PS / PS_PER_S)},
        }
    )


def draw_floor_plan(path: Path) -> None:
    size = [round((high - low) * _PIXELS_PER_M) for low, high in (X_M, Y_M)]
    image = Image.new("RGB", (size[0], size[1]), "white")
    pen = ImageDraw.Draw(image)
    for desk in _DESKS:
        pen.rounded_rectangle(_pixels(desk), radius=5, fill=_DESK_COLOUR)
    pen.rectangle(_pixels(_CORE), fill=_CORE_COLOUR, outline=_WALL_COLOUR, width=5)
    for wall in _WALLS:
        pen.line(_pixels(wall), fill=_WALL_COLOUR, width=5)
    pen.rectangle(_pixels(_OUTLINE), outline=_WALL_COLOUR, width=8)
    with atomic_output(path) as output:
        image.save(output, "PNG")


def _pixels(box: tuple[float, float, float, float]) -> list[float]:
    """Left, top, right and bottom. The image's top row is the largest y."""
    x0, y0, x1, y1 = box
    from_corner_m = (x0 - X_M[0], Y_M[1] - y1, x1 - X_M[0], Y_M[1] - y0)
    return [metres * _PIXELS_PER_M for metres in from_corner_m]
