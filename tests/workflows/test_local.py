"""Given a calibration, a cell depends only on the points near it."""

import json

import numpy as np
import pytest
import shapely
from joined_surveys import gridded, raster_of, scattered
from surveys import SOUTH, UTM, WEST, hills, report, scatter
from tiled_surveys import (
    always_update_in_parts,
    assert_same_cells,
    assert_same_raster,
    noted,
    save_points,
    treat_as_large,
)

import distpu
from distpu._io.outputs import zarr_store
from distpu._io.store.ledger import Ledger
from distpu._runtime import tasks
from distpu._workflows.whole_job import calibrated_coordinates

SQUARE = (WEST, SOUTH, WEST + 1000, SOUTH + 1000)


def noisy(count, box=SQUARE, noise=0.05, seed=0):
    points = scatter(hills, box, count, seed)
    points[:, 2] += np.random.default_rng(seed + 1).normal(0, noise, count)
    return points


@pytest.fixture(scope="module")
def first():
    points = noisy(20_000)
    return points, distpu.grid(points, spacing=5, bounds=SQUARE, crs=UTM)


def test_twenty_new_points_change_only_their_corner(first):
    points, before = first
    added = noisy(20, (WEST, SOUTH, WEST + 30, SOUTH + 30), seed=5)
    after = distpu.grid(np.vstack([points, added]), spacing=5, bounds=SQUARE, crs=UTM, calibration=before)
    rows, columns = np.nonzero(before.z.values != after.z.values)
    assert len(rows) > 0
    assert len(rows) < 0.02 * before.z.size
    assert (after.x[columns] - WEST).max() < 300 and (after.y[rows] - SOUTH).max() < 300


def test_a_job_with_its_own_calibration_is_the_same_job(first):
    points, before = first
    assert_same_raster(distpu.grid(points, bounds=SQUARE, crs=UTM, calibration=before), before)


def test_the_shore_of_a_wide_lake_depends_only_on_the_ground_near_it(first, tmp_path):
    _, calibrated = first
    calibration = json.loads(calibrated.attrs["distpu_calibration"])
    turns, across = np.random.default_rng(0).random((2, 30_000))
    shore = (4000 + 60 * across) * np.exp(2j * np.pi * turns) + complex(WEST, SOUTH)
    points = save_points(tmp_path / "shore.csv", np.c_[shore.real, shore.imag, hills(shore.real, shore.imag)])
    out = tmp_path / "shore.zarr"
    noted(points, out, spacing=5, crs=UTM, calibration=calibrated)

    ledger = Ledger.load(f"{out}/{zarr_store.LEDGER}", tasks.BUILD)
    unit = calibrated_coordinates(calibration).unit
    widths = np.array([np.diff(chunk["need"], axis=0) * unit for chunk in ledger.chunks.values()])
    margins = (widths - 5 * ledger.tiling.width) / 2
    assert margins.max() < 10 * calibration["reach"]["widest"] * unit


def test_far_points_may_be_left_out(first):
    points, whole = first
    bounds = (WEST, SOUTH, WEST + 200, SOUTH + 1000)
    part = distpu.grid(points[points[:, 0] < WEST + 600], bounds=bounds, crs=UTM, calibration=whole)
    assert_same_cells(part, whole)


@pytest.mark.parametrize("name", ["dem.zarr", "dem.tif", "dem.nc", "dem.vrt", "surface"])
def test_every_stored_result_holds_a_small_calibration(tmp_path, name):
    points = noisy(1500)
    options = {"spacing": 20, "crs": UTM}
    if name == "surface":
        stored = tmp_path / "surface.distpu"
        surface = distpu.fit(points, crs=UTM)
        surface.save(stored)
        expected = distpu.grid(points[:1400], calibration=surface, **options)
    else:
        stored = tmp_path / name
        made = distpu.grid(points, stored, **options)
        assert len(made.attrs["distpu_calibration"]) < 10_000
        expected = distpu.grid(points[:1400], calibration=distpu.grid(points, **options), **options)
    assert_same_raster(distpu.grid(points[:1400], calibration=stored, **options), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:32632"}, "coordinate system was .*32633.* and is .*32632"),
        ({"crs": UTM, "method": "pu"}, "method was auto and is pu"),
    ],
)
def test_a_calibration_for_another_job_is_refused(first, options, message):
    points, before = first
    with pytest.raises(distpu.InputError, match=message + ".*Make a new calibration"):
        distpu.grid(points[:500], spacing=5, calibration=before, **options)


def test_a_raster_without_a_calibration_is_refused(first):
    with pytest.raises(distpu.InputError, match="holds no calibration"):
        distpu.grid(first[0], calibration=first[1].z)


@pytest.mark.parametrize(
    ("points", "cause"), [(noisy(500), "typical gap"), (noisy(20_000, noise=2.0), "rougher or noisier")]
)
def test_a_calibration_that_no_longer_suits_is_warned_of(first, points, cause):
    with pytest.warns(distpu.InputWarning, match=f"calibration no longer suits the data.*{cause}"):
        distpu.grid(points, spacing=20, crs=UTM, calibration=first[1])


def sources(fine, coarse, offset):
    return [distpu.Source(fine, priority=1), distpu.Source(coarse, offset=offset)]


def test_the_rows_of_several_sources_may_be_reversed():
    fine, coarse = scattered(1500, (90, 90, 200, 200), 0.05), scattered(700, noise=0.3, shift=2)
    forward, backward = (gridded(sources(fine[::way], coarse[::way], "auto"), spacing=3) for way in (1, -1))
    assert_same_raster(forward, backward)


def test_sources_with_given_offsets_may_be_gridded_in_two_parts():
    fine, coarse = scattered(1500, (90, 90, 200, 200), 0.05), scattered(700, noise=0.3, shift=2)
    whole = gridded(sources(fine, coarse, -2), spacing=3, bounds=(0, 0, 300, 300))
    for bounds in [(0, 0, 150, 300), (150, 0, 300, 300)]:
        assert_same_cells(gridded(sources(fine, coarse, -2), bounds=bounds, calibration=whole), whole)


def tasks_run(monkeypatch, *arguments, **options):
    """Give the number of a job's tasks, and the number of its patches."""
    names = []
    perform = tasks.perform

    def counting(workspace, step, task, records):
        names.append(task.name)
        return perform(workspace, step, task, records)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "perform", counting)
        raster = gridded(*arguments, **options)
    return np.array([len(names), report(raster)["patches"]])


def test_the_ground_between_two_far_surveys_costs_nothing(tmp_path, monkeypatch):
    costs = []
    for apart in (30_000, 300_000):
        points = noisy(3000)
        points[1500:, :2] += apart
        costs.append(tasks_run(monkeypatch, points, tmp_path / f"{apart}.vrt", spacing=20, crs=UTM))
    assert (costs[1] < 1.5 * costs[0]).all(), costs


def test_a_diagonal_corridor_costs_in_proportion_to_its_length(tmp_path, monkeypatch):
    costs = []
    for length in (3000, 30_000):
        along, across = np.random.default_rng(0).uniform(0, (length, 100), (length // 3, 2)).T
        x, y = WEST + along + across, SOUTH + along - across
        points = np.column_stack([x, y, hills(x, y)])
        costs.append(tasks_run(monkeypatch, points, tmp_path / f"{length}.vrt", spacing=10, crs=UTM))
    assert (costs[1] < 11 * costs[0]).all(), costs


def uneven_survey(generator):
    """Points with a dense spot, a void, a ragged edge and some blunders, to the millimetre."""
    seed = int(generator.integers(1000))
    spot, void = generator.uniform(100, 800, (2, 2)) + SQUARE[:2]
    points = np.vstack([noisy(9000, seed=seed), noisy(3000, (*spot, *(spot + 90)), seed=seed + 2)])
    points[generator.choice(len(points), 12), 2] += 6
    x, y, _ = points.T
    is_kept = (np.hypot(x - void[0], y - void[1]) > 60) & (x - WEST > 100 + 100 * np.sin(y / 90))
    return points[is_kept].round(3)


def save_in_random_tiles(folder, points, generator):
    """Cut the points along random lines, and save them in a random order, in files with random names."""
    folder.mkdir()
    points = generator.permutation(points)
    edges = [np.linspace(0, 1000, generator.integers(4, 7))[1:-1] + generator.uniform(-40, 40) for _ in "xy"]
    tiles = 10 * np.digitize(points[:, 0] - WEST, edges[0]) + np.digitize(points[:, 1] - SOUTH, edges[1])
    return [
        save_points(folder / f"{number}.parquet", points[tiles == tile])
        for number, tile in enumerate(generator.permutation(np.unique(tiles)))
    ]


def further_inputs(kind):
    """Give the other sources and the shapes of one kind of job."""
    along = np.linspace(300, 700, 9)
    line = np.column_stack([WEST + along, SOUTH + 400 + 50 * np.sin(along / 70)])
    outline = shapely.Point(WEST + 500, SOUTH + 500).buffer(420)
    if kind == "sources":
        coarse = noisy(900, noise=0.3, seed=77) + np.array([0, 0, 1.5])
        return [distpu.Source(coarse, offset="auto")], {}
    if kind == "background":
        return [], {"background": raster_of(SQUARE, 50, lambda places: hills(*np.moveaxis(places, -1, 0)))}
    if kind == "shapes":
        breakline = shapely.LineString(np.column_stack([line, hills(*line.T) + 1]))
        barrier = shapely.LineString(line + np.array([0, 250]))
        return [], {"breaklines": breakline, "barriers": barrier, "clip": outline}
    return [], {"clip": outline} if kind == "clip" else {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kind"),
    list(enumerate(["points", "points", "clip", "sources", "shapes", "background"])),
)
def test_any_order_tiling_extent_or_update_gives_the_same_raster(tmp_path, monkeypatch, seed, kind):
    generator = np.random.default_rng(seed)
    points = uneven_survey(generator)
    others, options = further_inputs(kind)
    options |= {"spacing": generator.choice([5, 10]), "crs": UTM, "dtype": "float64"}

    def grid(survey, out=None, bounds=SQUARE, **more):
        source = [distpu.Source(survey, priority=1, name="survey"), *others] if others else survey
        return noted(source, out and tmp_path / out, bounds=bounds, **options, **more)[0]

    whole = grid(points)
    assert_same_raster(grid(generator.permutation(points)), whole)
    paths = save_in_random_tiles(tmp_path / "tiles", points, generator)
    # Joined sources are measured file by file, so their calibration depends on the files.
    assert_same_raster(grid(tmp_path / "tiles", calibration=whole if others else None), whole)

    if seed != 0:
        treat_as_large(monkeypatch, generator.integers(2500, 5000))
    assert_same_raster(grid(tmp_path / "tiles", calibration=whole), whole)
    corner = 10 * generator.integers(20, 50, 2) + SQUARE[:2]
    bounds = (*corner, *(corner + 10 * generator.integers(5, 40, 2)))
    assert_same_cells(grid(tmp_path / "tiles", bounds=bounds, calibration=whole), whole)

    # Start with one tile missing and one that does not belong. Then put both right.
    always_update_in_parts(monkeypatch)
    out = generator.choice(["dem.zarr", "dem.vrt"])
    hidden = paths[0].rename(tmp_path / "hidden")
    extra = save_points(tmp_path / "tiles/extra.parquet", noisy(30, (*corner, *(corner + 50)), seed=9))
    assert not grid(tmp_path / "tiles", out, calibration=whole).z.equals(whole.z)
    hidden.rename(paths[0])
    grid(tmp_path / "tiles", out, update=True)
    extra.unlink()
    assert_same_raster(grid(tmp_path / "tiles", out, update=True), whole)
