import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageOps

from ftm_engine.errors import InputError
from ftm_engine.floorplan import image as image_module
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.image import read_image
from ftm_engine.floorplan.plan import NO_PLAN, crosses_wall, distance_outside, wall_clearance
from ftm_engine.formats.database import read_database
from ftm_engine.venue import Map

PX_PER_M = 16
WIDTH_M, HEIGHT_M = 40, 30
SHELL = [(5, 5), (35, 5), (35, 15), (20, 15), (20, 25), (5, 25), (5, 5)]
"""An L, which lacks its upper right."""
PARTITION = [(12, 5), (12, 12)]
INDOORS = [(6, 6), (34, 6), (34, 14), (19, 24), (6, 24), (15, 15)]
OUTDOORS = [(2, 2), (30, 22), (38, 10), (12, 28), (22, 20)]
GRID = [[(x, 1), (x, 29)] for x in (3, 9, 16, 27)] + [[(1, y), (39, y)] for y in (9, 19, 27)]
FRAME = [(0.5, 0.5), (39.5, 0.5), (39.5, 29.5), (0.5, 29.5), (0.5, 0.5)]


def pixels(points):
    return [(x * PX_PER_M, (HEIGHT_M - y) * PX_PER_M) for x, y in points]


def drawing(walls=(SHELL, PARTITION), thin=(), ink="black", paper="white", mode="RGB", width=5):
    image = Image.new(mode, (WIDTH_M * PX_PER_M, HEIGHT_M * PX_PER_M), paper)
    for lines, line_width in ((thin, 1), (walls, width)):
        for line in lines:
            ImageDraw.Draw(image).line(pixels(line), ink, line_width)
    return image


def extract(folder, image, name="plan.png", x=(0, WIDTH_M), y=(0, HEIGHT_M), **saving):
    image.save(folder / name, **saving)
    return extract_floor_plan(Map(image=folder / name, x=x, y=y))


def outside_m(plan, points):
    return np.array([distance_outside(plan, float(x), float(y)) for x, y in points])


def assert_is_the_building(plan):
    assert outside_m(plan, INDOORS).max() < 0 < outside_m(plan, OUTDOORS).min()
    assert outside_m(plan, [(30, 20), (10, 20)]) == pytest.approx([5, -5], abs=0.45)
    assert crosses_wall(plan, 11.0, 7.0, 13.0, 7.0)
    assert not crosses_wall(plan, 6.0, 14.0, 34.0, 13.5)
    assert not crosses_wall(plan, 7.0, 6.0, 10.0, 24.0)


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return extract(tmp_path_factory.mktemp("plan"), drawing(thin=[*GRID, FRAME]))


def test_grid_lines_and_the_frame_are_neither_walls_nor_outline(plan):
    assert_is_the_building(plan)
    assert plan.inside.sum() * plan.cell_m**2 == pytest.approx(450, rel=0.08)
    assert wall_clearance(plan, 16.0, 19.0) == pytest.approx(3.85, abs=0.2)
    assert crosses_wall(plan, 11.0, 9.0, 13.0, 9.0), "a wall is whole where a grid line crosses it"


def dashed_grid():
    dashes = [[(x, y / 2), (x, y / 2 + 0.3)] for x in (3, 9, 16, 27) for y in range(2, 58)]
    return dashes + [[(x / 2, y), (x / 2 + 0.3, y)] for y in (9, 19, 27) for x in range(2, 78)]


def tinted():
    image = drawing([])
    ImageDraw.Draw(image).polygon(pixels(SHELL), (200, 225, 240))
    ImageDraw.Draw(image).line(pixels(PARTITION), "black", 4)
    return image


def deep_grey():
    return Image.fromarray(np.asarray(drawing(thin=GRID, mode="L"), np.uint16) * 200 + 5000)


STYLES = {
    "dark paper": lambda: drawing(thin=GRID, ink="white", paper=(20, 30, 70)),
    "black on nothing": lambda: drawing(thin=GRID, paper=(0, 0, 0, 0), mode="RGBA"),
    "white on nothing": lambda: drawing(ink="white", paper=(255, 255, 255, 0), mode="RGBA"),
    "faint": lambda: drawing(thin=GRID, ink=(190, 190, 190)),
    "palette": lambda: drawing(thin=GRID).convert("P"),
    "one bit": lambda: drawing(thin=GRID, mode="1"),
    "16 bits": deep_grey,
    "hairline walls": lambda: drawing(width=1),
    "dashed grid": lambda: drawing(thin=dashed_grid()),
    "tinted, with no outer wall": tinted,
    "wide entrance": lambda: drawing([[(24, 5), *SHELL[1:], (21, 5)], PARTITION]),
    "pixels that are not square": lambda: drawing(thin=GRID).resize((1500, 480)),
}


@pytest.mark.parametrize("style", STYLES)
def test_the_building_is_found_in_any_style(tmp_path, style):
    assert_is_the_building(extract(tmp_path, STYLES[style]()))


def test_a_turned_jpeg_is_read_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    turned = drawing(thin=GRID).transpose(Image.Transpose.ROTATE_90)
    assert_is_the_building(extract(tmp_path, turned, "plan.jpg", exif=exif, quality=60))


@pytest.mark.parametrize("grid", [[], GRID])
def test_thin_outer_walls_that_span_the_drawing_are_not_taken_for_a_frame(tmp_path, grid):
    hall = [(4, 4), (36, 4), (36, 26), (4, 26), (4, 4)]
    rooms = [[(x, 4), (x, 12)] for x in (12, 20, 28)]
    plan = extract(tmp_path, drawing([hall, *rooms], thin=grid, width=1))
    assert outside_m(plan, [(5, 5), (35, 25), (16, 8), (20, 20)]).max() < 0
    assert crosses_wall(plan, 11.0, 7.0, 13.0, 7.0)
    assert grid or outside_m(plan, [(1, 1), (20, 28)]).min() > 0


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ((8, 40), (0, 30)),
        ((8, 30), (0, 30)),
        ((0, 25), (8, 30)),
        ((8, 18), (7, 23)),
        ((0, 18), (0, 22)),
    ],
)
def test_rooms_that_the_edge_of_the_image_cuts_stay_inside(tmp_path, x, y):
    (left, top), (right, bottom) = pixels([(x[0], y[1]), (x[1], y[0])])
    plan = extract(tmp_path, drawing().crop((left, top, right, bottom)), x=x, y=y)
    shown = [(a, b) for a in range(6, 35) for b in range(6, 25) if a < 20 or b < 15]
    assert outside_m(plan, shown).max() < 0


def test_a_cut_building_keeps_the_rest_of_its_outline(tmp_path):
    plan = extract(tmp_path, drawing().crop((8 * PX_PER_M, 0, 640, 480)), x=(8, 40))
    assert outside_m(plan, [(30, 22), (38, 10), (15, 28), (15, -50)]).min() > 0


def noise():
    return Image.fromarray(np.random.default_rng(0).integers(0, 256, (300, 400), np.uint8))


def desks():
    corners = [(x, y) for x in range(6, 34, 5) for y in range(6, 24, 5)]
    return drawing([[(x, y), (x + 2, y), (x + 2, y + 1), (x, y + 1), (x, y)] for x, y in corners])


UNCLEAR = {
    "blank": lambda: drawing([]),
    "one pixel": lambda: Image.new("RGB", (1, 1)),
    "wholly transparent": lambda: Image.new("RGBA", (50, 50)),
    "only a grid": lambda: drawing([], thin=GRID),
    "three walls": lambda: drawing([[(5, 25), (5, 5), (35, 5), (35, 25)]]),
    "one room of an open site": lambda: drawing([[(5, 5), (12, 5), (12, 12), (5, 12), (5, 5)]]),
    "a hall with a wall missing": lambda: drawing(
        [SHELL[1:], [(20, 5), (20, 15)], [(20, 5), (35, 5)]]
    ),
    "desks": desks,
    "noise": noise,
}


@pytest.mark.parametrize("picture", UNCLEAR)
def test_without_a_closed_outline_everywhere_is_inside(tmp_path, caplog, picture):
    plan = extract(tmp_path, UNCLEAR[picture]())
    assert outside_m(plan, [*INDOORS, *OUTDOORS, (-500, 900)]).max() < 0
    assert "no closed outline" in caplog.text
    assert not plan.walls.any() or picture not in ("blank", "only a grid", "noise")


@pytest.mark.parametrize("size_m", [(1e-6, 1e-6), (1e8, 1e8), (1e5, 0.1)])
def test_any_span_gives_a_bounded_raster(tmp_path, size_m):
    plan = extract(tmp_path, drawing(), x=(0, size_m[0]), y=(0, size_m[1]))
    assert 4 <= plan.walls.size <= 1_010_000
    assert np.isfinite(plan.outside_m).all()


@given(st.floats(), st.floats(), st.floats(), st.floats())
def test_kernels_take_any_number(plan, x0, y0, x1, y1):
    assert not crosses_wall(NO_PLAN, x0, y0, x1, y1)
    assert distance_outside(NO_PLAN, x0, y0) < 0
    assert wall_clearance(plan, x0, y0) >= 0
    assert crosses_wall(plan, 8.0, 8.0, x1, y1) or not 40 < math.hypot(x1, y1) < 1e6


@given(st.floats(5.5, 11.5), st.floats(5.5, 11.5), st.floats(12.5, 34), st.floats(5.5, 11.5))
def test_no_step_slips_through_a_wall(plan, x0, y0, x1, y1):
    assert crosses_wall(plan, x0, y0, x1, y1)
    assert crosses_wall(plan, x1, y1, x0, y0)


def test_the_distance_keeps_growing_beyond_the_image(plan):
    assert outside_m(plan, [(-95, 10)]) == pytest.approx(100, abs=0.5)


def test_bad_images_are_refused_with_the_cause(tmp_path, monkeypatch):
    path = tmp_path / "plan.png"
    path.write_text("%PDF-1.7")
    with pytest.raises(
        InputError, match=r"plan\.png: this is not an image.*Export the plan as PNG"
    ):
        read_image(path)
    drawing().save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        read_image(path)
    monkeypatch.setattr(image_module, "MAX_PIXELS", 1000)
    with pytest.raises(InputError, match=r"more than .* pixels. Scale it down"):
        read_image(path)


OFFICE_80 = "ftm/map_80MHz.png", (-44.53784, 6.74922), (-15.37866, 35.90840), "Office4_80MHz"
OFFICE_40 = "ftm/map_40MHz.png", (-46.57047, 9.21313), (-6.53753, 26.62973), "Office6_40MHz"


@pytest.mark.parametrize("as_dark_jpeg", [False, True])
@pytest.mark.parametrize(("name", "x", "y", "walk"), [OFFICE_80, OFFICE_40])
def test_public_walks_stay_indoors_and_meet_no_grid_line(
    public_data, tmp_path, name, x, y, walk, as_dark_jpeg
):
    if as_dark_jpeg:
        inverted = ImageOps.invert(Image.fromarray(read_image(public_data / name)))
        plan = extract(tmp_path, inverted, "plan.jpg", x, y)
    else:
        plan = extract_floor_plan(Map(image=public_data / name, x=x, y=y))
    path_m = read_database(public_data / f"ftm/{walk}.csv").truth.position_m[::10, :2]
    assert outside_m(plan, path_m).max() < 0
    assert outside_m(plan, [(-20, 24.5), (-20, -6), (5, 22), (-43, 5)]).min() > 1
    grid_x_m = [-27.2, -19.1, -11.0, -2.9] if "80" in name else [-35.05, -26.85, -18.7, -10.5, -2.3]
    steps = np.hstack([path_m[:-1], path_m[1:]])
    over_grid = np.diff(np.digitize(path_m[:, 0], grid_x_m)) != 0
    over_grid &= np.hypot(*np.diff(path_m, axis=0).T) < 1.5  # The recording has gaps.
    assert over_grid.sum() >= 8
    assert not any(crosses_wall(plan, *step) for step in steps[over_grid])


def test_the_public_mall_is_outlined_on_every_side(public_data, tmp_path):
    image = tmp_path / "mall.png"  # Away from the shapes, which would be read in its place.
    image.write_bytes((public_data / "phone-walks/floor_image.png").read_bytes())
    plan = extract_floor_plan(Map(image=image, x=(0, 236.7), y=(0, 219.7)))
    assert outside_m(plan, [(60, 100), (200, 70), (95, 200), (142, 25)]).max() < 0
    assert outside_m(plan, [(20, 200), (200, 200), (100, 40), (220, 20)]).min() > 10


def test_outer_walls_near_the_edge_of_the_image_are_walls(tmp_path):
    plan = extract(tmp_path, drawing(walls=(FRAME, PARTITION), width=2))
    for x_m, y_m in [(0, 15), (40, 15), (20, 0), (20, 30)]:
        assert crosses_wall(plan, 20, 15, x_m, y_m)
