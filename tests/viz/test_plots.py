import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgba_array

import distpu
from distpu._geo.units import ZAxis
from distpu._io.rasters.opening import open_raster
from distpu._viz import previews
from distpu._viz.relief import DEPTHS, DOUBT, EMPTY, HEIGHTS, palette_for, shaded_relief
from distpu._viz.sources import COLOURS, NO_SOURCE_COLOUR

pytestmark = pytest.mark.slow

POINTS = np.random.default_rng(0).uniform(0, 100, (300, 3))
POINTS[:, 2] = np.sin(POINTS[:, 0] / 20) + POINTS[:, 1] / 50


def raster_of(values, north=0.0, **attrs):
    rows, columns = np.shape(values)
    coords = {"y": north - 0.1 * (np.arange(rows) + 0.5), "x": 0.1 * (np.arange(columns) + 0.5)}
    return xr.DataArray(np.asarray(values, float), coords=coords, name="z", attrs=attrs)


def maps(figure):
    return {axes.get_title("left"): axes for axes in figure.axes if axes.get_title("left")}


@pytest.fixture(scope="module")
def surface():
    return distpu.fit(POINTS[:, :2], POINTS[:, 2], "pu-loocv")


@pytest.mark.parametrize("name", [None, "dem.zarr", "dem.tif", "dem.nc"])
def test_a_result_is_drawn_beside_its_uncertainty_and_coverage(name, surface, tmp_path):
    out = name and tmp_path / name
    raster = distpu.grid(surface, out, spacing=2, bounds=(0, 0, 100, 80))
    panels = maps(distpu.plot(out or raster, tmp_path / "dem.png"))
    assert list(panels) == ["Shaded relief", "Uncertainty", "Data coverage"]
    assert list(panels["Shaded relief"].images[0].get_extent()) == [0, 100, 0, 80]
    np.testing.assert_allclose(panels["Data coverage"].images[0].get_array().filled(np.nan), raster.distance)
    assert (tmp_path / "dem.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("values", [np.full((4, 5), 7.0), np.full((4, 5), np.nan), np.eye(2, 900)])
def test_a_plain_raster_has_one_panel_however_dull(values):
    figure = distpu.plot(raster_of(values))
    assert list(maps(figure)) == ["Shaded relief"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_degrees_keep_the_grounds_proportions():
    (axes,) = maps(distpu.plot(raster_of(np.eye(10), north=60.5, crs="EPSG:4326"))).values()
    assert axes.get_aspect() == pytest.approx(2)
    assert axes.get_xlabel() == "longitude (°)"


def test_light_comes_from_the_north_west():
    cone = -np.hypot(*np.mgrid[-10:11, -10:11])
    brightness = shaded_relief(cone, (-15, 0), 1.0, palette_for(ZAxis(), (-15, 0)))[..., :3].sum(axis=2)
    assert brightness[5, 5] > brightness[5, 15] == brightness[15, 5] > brightness[15, 15]


def test_names_and_units_are_not_mathtext(tmp_path):
    path = tmp_path / "cost $^_$.nc"
    raster_of(np.eye(3), units=r"$\nonsense$").to_netcdf(path)
    assert distpu.plot(path, tmp_path / "cost.png").get_suptitle() == path.name


def test_thinning_keeps_every_nth_cell_across_windows(monkeypatch):
    monkeypatch.setattr(previews, "_WINDOW", 16)
    values = np.random.default_rng(0).random((50, 700))
    south_up = raster_of(values).isel(y=slice(None, None, -1))
    np.testing.assert_array_equal(previews.thinned(open_raster(south_up), 20)[0], values[::3, ::35])


def with_deviations(deviations):
    heights = raster_of(np.where(np.isnan(deviations), np.nan, 1.0))
    return xr.Dataset({"z": heights, "z_std": heights.copy(data=deviations)})


def test_a_clipped_scale_gives_the_true_extreme_even_if_thinning_misses_it(monkeypatch):
    monkeypatch.setattr("distpu._viz.figures._MOST_CELLS", 20)
    deviations = np.random.default_rng(0).uniform(1, 2, (60, 60))
    deviations[31, 31] = 2821
    assert bars(distpu.plot(with_deviations(deviations))) == [
        "height",
        "standard deviation\nclipped: values reach 2,821",
    ]
    assert bars(distpu.plot(with_deviations(np.ones((9, 9))))) == ["height", "standard deviation"]


def test_the_extremes_of_a_huge_geotiff_are_not_called_exact(surface, tmp_path, monkeypatch):
    monkeypatch.setattr(previews, "_WINDOW", 16)
    z = distpu.grid(surface, tmp_path / "dem.tif", spacing=2).z
    raster = open_raster(str(tmp_path / "dem.tif"))
    assert previews.thinned(raster, 10)[1] == (float(z.min()), float(z.max()), True)
    monkeypatch.setattr(previews, "_MOST_CELLS_SEARCHED", 100)
    assert not previews.thinned(raster, 10)[1].are_exact
    assert "values reach at least" in bars(distpu.plot(tmp_path / "dem.tif"))[1]


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_colour_of_empty_cells_is_on_no_scale(theme):
    others = [colormaps[name] for name in ("viridis", "cividis", "RdYlBu_r", "RdBu_r", "YlGnBu")]
    colours = [scale(np.linspace(0, 1, 256)) for scale in (DEPTHS, HEIGHTS, DOUBT, *others)]
    colours.append(to_rgba_array([*COLOURS, NO_SOURCE_COLOUR]))
    differences = 255 * (np.concatenate(colours) - to_rgba_array(EMPTY[theme][0]))
    assert np.linalg.norm(differences, axis=1).min() > 30


def test_empty_cells_are_hatched_in_every_panel_and_have_a_key():
    deviations = np.ones((40, 40))
    deviations[:, 20:] = np.nan
    figure = distpu.plot(with_deviations(deviations))
    FigureCanvasAgg(figure).draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    for axes in maps(figure).values():
        column, row = axes.transAxes.transform((0.75, 0.5)).astype(int)
        drawn = {to_hex(pixel / 255) for pixel in pixels[row, column - 20 : column + 20]}
        assert set(EMPTY["light"]) <= drawn
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["empty"]


def test_a_surface_is_drawn_as_its_points_and_ellipses(surface, tmp_path):
    surface.save(tmp_path / "surface")
    for source in (surface, tmp_path / "surface"):
        ellipses, dots = next(iter(maps(distpu.plot(source)).values())).collections
        np.testing.assert_allclose(np.sort(dots.get_offsets(), axis=0), np.sort(POINTS[:, :2], axis=0))
        patches = surface.patches
        rows = [np.abs(patches.centre.values - at).sum(axis=1).argmin() for at in ellipses.get_offsets()]
        assert len(rows) > 9
        sizes = np.column_stack([ellipses.get_widths(), ellipses.get_heights()])
        np.testing.assert_allclose(sizes, 2 * patches.semi_axes.values[rows])


def test_a_picture_is_replaced_only_on_request(tmp_path):
    (picture := tmp_path / "relief.png").write_text("mine")
    with pytest.raises(distpu.InputError, match="overwrite=True"):
        distpu.plot(raster_of(np.eye(3)), picture)
    assert picture.read_text() == "mine"
    distpu.plot(raster_of(np.eye(3)), picture, overwrite=True)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("source", "out", "message"),
    [
        ("heights.png", "heights.png", "would overwrite the input"),
        ("dem.zarr", "dem.zarr/relief.png", "would overwrite the input"),
        ("heights.png", "other.tif", "names a picture format"),
        ("absent.tif", "relief.png", "does not exist"),
    ],
)
def test_bad_paths_are_refused(source, out, message, tmp_path):
    (tmp_path / "heights.png").write_text("mine")
    with pytest.raises(distpu.InputError, match=message):
        distpu.plot(tmp_path / source, tmp_path / out, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(distpu.InputError, match="ndarray cannot be plotted"):
        distpu.plot(POINTS)
    with pytest.raises(distpu.InputError, match="1 dimension"):
        distpu.plot(distpu.fit(POINTS[:, :1], POINTS[:, 2]))


def bars(figure):
    return [axes.get_xlabel() for axes in figure.axes if not axes.get_title("left")]


@pytest.mark.parametrize("name", [None, "a.zarr", "a.tif", "a.nc", "a.distpu"])
@pytest.mark.parametrize(
    ("column", "label"), [("Depth (ft)", "depth (ft)"), ("elevation", "height"), ("TMI (nT)", "TMI (nT)")]
)
def test_z_is_labelled_as_what_it_is(column, label, name, tmp_path):
    source, out = pd.DataFrame(POINTS, columns=["x", "y", column]), name and tmp_path / name
    if name == "a.distpu":
        distpu.fit(source, z=column).save(out)
        raster = distpu.grid(out, spacing=5)
    else:
        raster = distpu.grid(source, out, z=column, spacing=5)
    assert bars(distpu.plot(raster))[0] == label
    assert name in (None, "a.distpu") or bars(distpu.plot(out))[0] == label


def test_the_sea_floor_is_blue_and_land_is_not():
    def ends(z, *limits):
        return palette_for(z, limits).colours([0.0, 1.0])

    np.testing.assert_allclose(ends(ZAxis(), -5000, 0), DEPTHS([1.0, 0.0]))
    np.testing.assert_allclose(ends(ZAxis("m", "down"), 0, 9), DEPTHS([0.0, 1.0]))
    np.testing.assert_allclose(ends(ZAxis("m"), -2, 900), HEIGHTS([0.0, 1.0]))
    (_, _, blue, _), (red, *_) = ends(ZAxis("nT"), -50, 50)
    assert blue > 0.5 and red > 0.5
    red, _, blue, _ = ends(ZAxis(), -5000, 200)[1]
    assert red > blue


@pytest.mark.parametrize("name", [None, "a.zarr", "a.tif", "a.nc"])
def test_outliers_and_crossings_are_drawn_where_they_are(name, tmp_path):
    along, across = np.meshgrid(np.arange(0.0, 101), [10.0, 30, 50, 70, 90])
    x, y = np.r_[along.ravel(), across.ravel()], np.r_[across.ravel(), along.ravel()]
    line = np.arange(len(x)) // 101
    z = (
        np.sin(x / 30)
        + line / 10
        + 20 * ((x == 20) & (y == 50))
        + np.random.default_rng(0).normal(0, 0.001, len(x))
    )
    out = name and tmp_path / name
    raster = distpu.grid({"x": x, "y": y, "z": z, "line": line}, out, spacing=2, line="line", level=True)
    heading, axes = list(maps(distpu.plot(out or raster)).items())[-1]
    crossings, outliers = (np.asarray(marks.get_offsets()) for marks in axes.collections)
    assert heading.startswith("25 crossings") and outliers[0].tolist() == [20, 50]
    np.testing.assert_allclose(
        np.unique(crossings.round(), axis=0), np.mgrid[10:91:20, 10:91:20].reshape(2, -1).T
    )


def test_filled_voids_are_drawn_where_they_are(tmp_path):
    values = np.add.outer(np.arange(30.0), np.arange(500.0))
    values[10:14, 300:306] = np.nan
    distpu.fill(raster_of(values), tmp_path / "a.tif")
    voids = maps(distpu.plot(tmp_path / "a.tif"))["Filled voids (orange)"].images[1]
    assert voids.get_extent() == pytest.approx([0, 50, -3, 0])
    np.testing.assert_array_equal(~voids.get_array().mask, np.isnan(values[::2, ::2]))
