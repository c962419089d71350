"""A line has a height all along it, a TIN is its faces, and a placeholder is not a height."""

import re
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from fields import lattice, scatter
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

import distpu
from distpu._geo.triangles import lay_faces

UTM = "EPSG:32633"
CORNER = np.array([500_000.0, 6_000_000.0])


def layer(geometries, crs=UTM, corner=CORNER):
    moved = [shapely.affinity.translate(each, *corner) for each in geometries]
    return geopandas.GeoDataFrame(geometry=moved, crs=crs)


def valley():
    """Contours 1,000 m long, with vertices only at their ends. The lowest runs along y = 100."""
    return [
        shapely.LineString([(0, y, z), (1000, y, z)])
        for y in range(0, 201, 25)
        for z in [100 + abs(y - 100) / 5]
    ]


def with_more_vertices(line, generator):
    vertices = shapely.get_coordinates(line, include_z=True)
    along = np.sort(np.r_[np.arange(len(vertices)), generator.uniform(0, len(vertices) - 1, 40)])
    return shapely.LineString(
        np.column_stack([np.interp(along, np.arange(len(vertices)), each) for each in vertices.T])
    )


def notes_of(source, **options):
    job = distpu.submit(source, **options)
    job.result()
    return " ".join(job.status().notes)


def test_a_contour_has_its_height_between_its_vertices():
    surface = distpu.fit(layer(valley()))
    for y in (50, 100, 125):
        along = np.column_stack([np.linspace(0, 1000, 201), np.full(201, y)]) + CORNER
        np.testing.assert_allclose(surface(along), 100 + abs(y - 100) / 5, atol=0.25)


def test_two_close_lines_in_a_sparse_survey_keep_their_bank():
    bank = [shapely.LineString([(0, y, z), (400, y + 30, z + 1)]) for y, z in ((200, 10), (204, 13))]
    spots = [shapely.Point(x, y, 10 + 3 * (y > 215) + x / 400) for x in (0, 200, 400) for y in (0, 400)]
    surface, share = distpu.fit(layer(bank + spots)), np.linspace(0, 1, 97)
    for y, z in ((200, 10), (204, 13)):
        along = np.column_stack([400 * share, y + 30 * share]) + CORNER
        np.testing.assert_allclose(surface(along), z + share, atol=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("to_crs", [None, "EPSG:25832"])
def test_adding_vertices_to_a_line_changes_nothing(seed, to_crs):
    generator = np.random.default_rng(seed)
    x = np.linspace(0, 300, 4)
    lines = [
        shapely.LineString(
            np.c_[x, y + generator.uniform(0, 25, 4), y / 10 + generator.random(4) * (seed > 0)]
        )
        for y in range(0, 300, 40)
    ]
    plain, denser = (
        distpu.grid(layer(each), spacing=5, to_crs=to_crs).z
        for each in (lines, [with_more_vertices(line, generator) for line in lines])
    )
    np.testing.assert_allclose(denser, plain, atol=1e-6)


def test_a_line_through_the_origin_stays_whole():
    surface = distpu.fit(layer(valley(), crs=None, corner=(0, -100)))
    assert surface([[500, 0]]) == pytest.approx(100, abs=0.25)


def test_a_line_across_180_degrees_takes_the_short_way():
    lines = [shapely.LineString([(179.9, y / 100, y), (-179.9, y / 100, y)]) for y in range(1, 6)]
    surface = distpu.fit(layer(lines, "EPSG:4326", (0, 0)))
    assert surface.bounds[2] - surface.bounds[0] == pytest.approx(0.2)
    assert surface([[180, 0.03]]) == pytest.approx(3, abs=0.01)


def test_a_shore_cuts_a_line_whose_vertices_are_all_ashore():
    shore = shapely.box(*(CORNER + np.array([300, -10])), *(CORNER + np.array([700, 210])))
    surface = distpu.fit(layer(valley()), shore=shore, shore_z=122)
    assert surface([CORNER + np.array([500, 100])]) == pytest.approx(100, abs=0.3)


def test_lines_of_one_height_each_are_contours_and_are_not_levelled():
    rings = [
        shapely.force_3d(shapely.Point(0, 0).buffer(40 * ring, 2).exterior, 200 - 10 * ring)
        for ring in range(1, 6)
    ]
    notes = notes_of(layer(rings))
    assert "Contours: the points lie on levels 10 apart" in notes and "level=True" not in notes
    with pytest.warns(distpu.InputWarning, match="Nothing was levelled"):
        levelled = distpu.grid(layer(rings), level=True)
    np.testing.assert_array_equal(levelled.z, distpu.grid(layer(rings)).z)


def test_depth_contours_within_a_shore_are_contours():
    rings = [
        shapely.force_3d(shapely.Point(0, 0).buffer(200 - 40 * ring, 4).exterior, -2 * ring)
        for ring in range(1, 5)
    ]
    surface = distpu.fit(layer(rings), shore=shapely.Point(CORNER).buffer(200, 4))
    assert surface._fitted_surface.fitted.method.tuning.levels == (-8, -6, -4, -2)
    radii = np.arange(40, 200, 10)
    np.testing.assert_allclose(surface(CORNER + np.outer(radii, [1, 0])), radii / 20 - 10, atol=0.15)


def test_outlines_at_any_height_set_no_interval():
    pads = [
        shapely.force_3d(shapely.box(x, 90, x + 2, 92).exterior, z) for x, z in ((100, 101.37), (400, 101.39))
    ]
    assert "levels 5 apart" in notes_of(layer(valley() + pads))


def triangles(corners):
    return corners[Delaunay(corners[:, :2]).simplices]


@pytest.mark.parametrize("seed", range(3))
def test_laid_faces_agree_with_linear_interpolation(seed):
    generator = np.random.default_rng(seed)
    corners, places = generator.random((200, 3)), generator.uniform(-0.1, 1.1, (3000, 2))
    places[:200] = corners[:, :2]
    z, gradient = np.full(len(places), np.nan), np.zeros_like(places)
    lay_faces(triangles(corners), places, z, gradient)
    np.testing.assert_allclose(z, LinearNDInterpolator(corners[:, :2], corners[:, 2])(places), atol=1e-9)


@pytest.fixture(scope="module")
def pit():
    """A TIN with steep sides and a flat floor, that lacks its north-east corner; and its own heights."""
    x, y = np.meshgrid([0, 10, 190, 200], [0, 10, 90, 100])
    corners = np.column_stack([x.ravel(), y.ravel(), np.where((x % 200 > 0) & (y % 100 > 0), 40, 50).ravel()])
    faces = triangles(corners.astype(float))
    faces = faces[(faces.mean(axis=1)[:, :2] < (190, 90)).any(axis=1)]
    heights = LinearNDInterpolator(corners[:, :2], corners[:, 2])

    def truth(places):
        places = places - CORNER
        return np.where((places > (190, 90)).all(axis=-1), np.nan, heights(places))

    return list(shapely.polygons(faces)), truth


def centres(raster):
    return np.stack(np.meshgrid(raster.x, raster.y), axis=-1)


def test_a_tin_is_exact_on_its_faces_and_empty_beyond(pit):
    faces, truth = pit
    bounds = (*(CORNER - 20), *(CORNER + 220))
    raster = distpu.grid(layer(faces), spacing=2, bounds=bounds, slope=True)
    np.testing.assert_allclose(raster.z, truth(centres(raster)), atol=1e-9)
    assert raster.z_std.max() == 0
    assert raster.slope.sel(x=CORNER[0] + [5, 101], y=CORNER[1] + 51).values == pytest.approx([45, 0])
    assert distpu.grid(layer(faces), spacing=2, bounds=bounds, max_distance=np.inf).z.notnull().all()


def test_a_saved_tin_keeps_its_faces(pit, tmp_path):
    faces, truth = pit
    distpu.fit(layer(faces)).save(tmp_path / "pit.distpu")
    surface, places = distpu.load(tmp_path / "pit.distpu"), CORNER + 240 * lattice(50) - 20
    np.testing.assert_allclose(surface(places), truth(places), atol=1e-9)
    raster = distpu.grid(surface, spacing=2)
    np.testing.assert_allclose(raster.z, truth(centres(raster)), atol=1e-9)


def test_a_tin_is_converted_as_its_points_are(pit):
    faces, truth = pit
    raster = distpu.grid(layer(faces), spacing=2, unit="ft", to_crs=f"{UTM}+5703")
    np.testing.assert_allclose(raster.z, 0.3048 * truth(centres(raster)), atol=1e-9)


def test_points_beside_a_tin_meet_it_and_do_not_spread_it(pit):
    faces, truth = pit
    x, y = (scatter(300) * 100 - (104, 0)).T
    raster = distpu.grid(
        layer([*faces, *shapely.points(x, y, 50 - x / 50)]),
        spacing=2,
        bounds=np.tile(CORNER, 2) + np.array([-100, 0, 260, 100]),
    )
    on_faces = truth(centres(raster))
    np.testing.assert_allclose(raster.z.values[np.isfinite(on_faces)], on_faces[np.isfinite(on_faces)])
    assert abs(raster.z.sel(x=CORNER[0] - 1) - 50).max() < 0.7
    assert raster.z.sel(x=slice(CORNER[0] + 200, None)).isnull().all()


def soundings(depth):
    points = 500 * scatter(2000)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": depth(*points.T)})


def zero_warnings(table, **options):
    return [note for note in distpu.info(table, **options)["notes"] if "exactly 0 at" in note]


@pytest.mark.parametrize("least", [0.02, 5, -300])
def test_zeros_amid_other_ground_are_named_with_the_remedy(least):
    table = soundings(lambda x, y: least + x / 40)
    table.loc[::50, "z"] = 0
    (warning,) = zero_warnings(table)
    assert "nodata=0" in warning and not zero_warnings(table, nodata=0)
    assert distpu.info(table, nodata=0)["points"] == 1960


@pytest.mark.parametrize(
    "ground",
    [
        lambda x, y: np.maximum(x - 200, 0) / 10,
        lambda x, y: np.round((x - 200) / 30),
        lambda x, y: np.round(np.sin(x / 50) * np.cos(y / 70), 1),
    ],
    ids=["a flat sea", "whole metres", "rounded"],
)
def test_a_real_zero_is_not_named(ground):
    table = soundings(ground)
    assert (table.z == 0).sum() > 50 and not zero_warnings(table)


def test_a_coastline_at_zero_is_not_named():
    contours = [
        shapely.LineString([(0, 30 * step, 20 * step), (900, 30 * step, 20 * step)]) for step in range(5)
    ]
    assert not zero_warnings(layer(shapely.segmentize(contours, 5)))


def test_a_file_of_zeros_is_named_beside_higher_ground(tmp_path):
    soundings(lambda x, y: 100 + x / 40).to_csv(tmp_path / "ground.csv", index=False)
    soundings(lambda x, y: 0 * x)[:70].to_csv(tmp_path / "houses.csv", index=False)
    assert "about 70 points" in zero_warnings(tmp_path / "*.csv")[0]


def rings(height_of, reverse=False):
    """Squares about one centre, with a vertex in the middle of each side. The reversed start at another."""
    lines = []
    for number in range(1, 5):
        ring = shapely.get_coordinates(shapely.box(-1, -1, 1, 1).exterior.segmentize(1)) * 50 * number + 250
        ring = np.vstack([ring[3::-1], ring[-2:2:-1]]) if reverse else ring
        lines.append(shapely.LineString(np.c_[ring, np.full(len(ring), height_of(number))]))
    return lines


@pytest.mark.parametrize("in_two_files", [False, True])
@pytest.mark.parametrize("difference", [0, 2])
def test_lines_that_coincide_count_once(tmp_path, in_two_files, difference):
    once = rings(lambda number: 2.0 * number)
    again = rings(lambda number: 2.0 * number + difference, reverse=not in_two_files)
    source = layer(once + again)
    if in_two_files:
        source = [tmp_path / "a.gpkg", tmp_path / "b.gpkg"]
        for lines, path in zip((once, again), source, strict=True):
            layer(lines).to_file(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        twice = distpu.grid(source, spacing=10, refine=False)
    assert any("heights that differ by up to 2" in str(each.message) for each in caught) == bool(difference)
    single = distpu.grid(layer(once), spacing=10, refine=False)
    jobs = [distpu.submit(each, spacing=10, refine=False) for each in (layer(once), source)]
    for job in jobs:
        job.result()
    points = [int(re.search(r"taken at (\d+) points", " ".join(job.status().notes))[1]) for job in jobs]
    assert points[1] <= (2 if in_two_files else 1.1) * points[0]
    assert float(np.abs(twice.z - single.z - difference / 2).median()) < 0.02
