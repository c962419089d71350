"""Nothing that a user gives is overruled in silence, and no advice is given that would not help."""

import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from surveys import report

import distpu

gpd = pytest.importorskip("geopandas")


def raster_of(height, spacing=10, side=400, corner=0):
    centres = corner + spacing * (np.arange(side // spacing) + 0.5)
    x, y = np.meshgrid(centres, centres[::-1])
    return xr.DataArray(height(x, y), {"y": centres[::-1], "x": centres}, name="z")


def hills(x, y):
    return 100 + 5 * np.sin(x / 60) * np.cos(y / 80)


def silently(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return function(*arguments, **keywords)


def test_a_sense_that_is_guessed_from_another_source_gets_a_warning():
    x, y = np.random.default_rng(0).uniform(450, 600, (2, 100))
    depths = distpu.Source(np.column_stack([x, y, x / 100]), positive="down")
    with pytest.warns(UserWarning, match="land does not say whether z is a height or a depth.*positive"):
        distpu.grid([distpu.Source(raster_of(hills), name="land"), depths])
    told = distpu.grid([distpu.Source(raster_of(hills), positive="up"), depths])
    assert told.z.min() < 0 and not any("does not say" in text for text in report(told)["warnings"])


def tin():
    places = np.random.default_rng(0).uniform(0, 400, (40, 2))
    places = np.vstack([places, [[0, 0], [0, 400], [400, 0], [400, 400]]])
    points = shapely.multipoints(np.column_stack([places, hills(*places.T)]))
    return gpd.GeoDataFrame(geometry=shapely.get_parts(shapely.delaunay_triangles(points)))


@pytest.mark.parametrize("kind", ["raster", "source", "tin"])
def test_a_breakline_is_honoured_over_a_raster_or_a_tin(kind):
    ground = {"raster": raster_of(hills), "source": [distpu.Source(raster_of(hills))], "tin": tin()}[kind]
    levee = shapely.LineString([(50, 205.2, 120), (200, 205.2, 120), (350, 205.2, 120)])
    plain, raised = (distpu.grid(ground, like=raster_of(hills), breaklines=line).z for line in (None, levee))
    assert raised.sel(x=slice(60, 340), y=205).values == pytest.approx(120, abs=1)
    np.testing.assert_allclose(raised.sel(y=slice(400, 360)), plain.sel(y=slice(400, 360)), atol=0.01)
    assert raised.notnull().all()


def test_points_on_a_tin_get_a_warning_whose_remedy_works(tmp_path):
    tin().to_file(tmp_path / "tin.gpkg")
    spots = pd.DataFrame({"x": [105.0, 205, 305], "y": 205.0, "z": 109.0})
    spots.to_csv(tmp_path / "spots.csv", index=False)
    with pytest.warns(UserWarning, match=r"3 points on the TIN's faces, up to \d+.*priority"):
        distpu.grid([tmp_path / "tin.gpkg", tmp_path / "spots.csv"], spacing=10)
    ranked = distpu.grid([distpu.Source(tmp_path / "tin.gpkg", priority=1), distpu.Source(spots)], spacing=10)
    assert not any("TIN's faces" in text for text in report(ranked)["warnings"])
    sources = [distpu.Source(tmp_path / "tin.gpkg"), distpu.Source(spots, priority=1)]
    assert distpu.grid(sources, like=raster_of(hills)).z.sel(x=205, y=205) == pytest.approx(109, abs=1)


@pytest.mark.parametrize("step", [3, 0])
def test_rasters_that_overlap_get_a_warning_if_they_disagree(tmp_path, step):
    paths = [tmp_path / "coarse.zarr", tmp_path / "fine.zarr"]
    raster_of(hills).to_zarr(paths[0])
    raster_of(lambda x, y: hills(x, y) + step, spacing=2 if step else 10, side=100, corner=100).to_zarr(
        paths[1]
    )
    if step:
        with pytest.warns(UserWarning, match=r"coarse.zarr and fine.zarr overlap.* about (3|2\.9).*priority"):
            distpu.grid(paths, spacing=5)
    else:
        silently(distpu.grid, paths, spacing=5)


def test_repeated_places_get_a_warning_if_their_values_are_far_apart():
    x, y = np.random.default_rng(0).uniform(0, 400, (2, 200))

    def two_years(change):
        return np.vstack([np.column_stack([x, y, hills(x, y) + shift]) for shift in (0, change)])

    with pytest.warns(UserWarning, match="200 points repeat a position with another z, 30 apart"):
        distpu.grid(two_years(30))
    silently(distpu.grid, two_years(0.05))


def test_a_rim_that_was_mixed_with_nodata_gets_a_warning():
    from scipy.ndimage import uniform_filter

    ground = raster_of(hills)
    ground[15:25, 15:25] = -32768
    silently(distpu.fill, ground, nodata=-32768)
    with pytest.warns(UserWarning, match="rim of the voids is spoilt.*-srcnodata -32768"):
        distpu.fill(ground.copy(data=uniform_filter(ground.values, 3).round(3)), nodata=-32768)


def walked_pit():
    """Give the crest and the toe of a round pit's 7 m bank, and three walks across its floor."""
    turns = np.exp(2j * np.pi * np.arange(210) / 210)
    lines = [(94 * turns, 13), (90 * turns, 6)]
    lines += [(np.linspace(-90, 90, 64) * np.exp(1j * angle), 6) for angle in (0.3, 1.4, 2.5)]
    return pd.concat(
        pd.DataFrame({"x": 1000 + line.real, "y": line.imag, "z": z + line.real / 100, "line": number})
        for number, (line, z) in enumerate(lines)
    )


def test_lines_side_by_side_on_a_bank_are_not_levelled(tmp_path):
    notes = report(distpu.grid(walked_pit(), line="line"))["notes"]
    assert not any("level" in note for note in notes)
    with pytest.warns(UserWarning, match="Not levelled: 1 line"):
        distpu.grid(walked_pit(), line="line", level=True, corrections=tmp_path / "offsets.csv")
    assert pd.read_csv(tmp_path / "offsets.csv")["offset"].abs().max() < 0.05


@pytest.mark.parametrize("is_an_offset", [True, False])
def test_levelling_is_advised_only_if_it_helps_at_held_out_crossovers(is_an_offset):
    generator = np.random.default_rng(0)
    along, lines = np.arange(0, 1000, 4.0), []
    for number in range(24):
        x, y = (along, np.full(250, 41.0 + 80 * (number // 2)))[:: 1 if number % 2 else -1]
        error = generator.normal(0, 2) if is_an_offset else 2 * np.sin(along / 45 + generator.uniform(0, 7))
        lines.append(pd.DataFrame({"x": x, "y": y, "z": hills(x, y) + error, "line": number}))
    notes = report(distpu.grid(pd.concat(lines), line="line", spacing=20))["notes"]
    assert any("lines disagree" in note for note in notes) == is_an_offset


@pytest.mark.parametrize("option", [{"kernel": "terrain"}, {"criterion": "loocv"}])
def test_an_option_that_turns_the_correction_off_says_so(option):
    turns = np.exp(2j * np.pi * np.arange(61) / 60)
    rings = [np.column_stack([(z * turns).real, (z * turns).imag, np.full(61, z)]) for z in range(10, 80, 10)]
    with pytest.warns(UserWarning, match=f"Not refined: .*{next(iter(option))}.* turns off the correction"):
        distpu.grid(gpd.GeoDataFrame(geometry=shapely.linestrings(rings)), spacing=5, **option)
