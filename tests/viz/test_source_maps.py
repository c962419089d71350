"""Which source holds each cell, in the plot and in what the dashboard is sent."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex

import distpu
from distpu._viz.dashboard.map_state import MapState
from distpu._viz.sources import COLOURS, SourcePreview

ODD_NAME = r"_$\nonsense{$ <b>"


def raster_of(source: np.ndarray, names: list[str]) -> xr.Dataset:
    rows, columns = source.shape
    variables = {"z": (("y", "x"), np.ones(source.shape)), "source": (("y", "x"), source.astype("f4"))}
    report = json.dumps({"sources": [{"name": name} for name in names]})
    coords = {"y": -np.arange(float(rows)), "x": np.arange(float(columns))}
    return xr.Dataset(variables, coords, {"distpu_report": report} if names else {})


def drawn(raster: xr.Dataset) -> tuple[np.ndarray, dict[str, str]]:
    """The panel's pixels, and the legend's colours by their labels."""
    figure = distpu.plot(raster)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # matplotlib only warns of a layout that has collapsed
        figure.draw_without_rendering()
    (axes,) = (axes for axes in figure.axes if axes.get_title("left") == "Sources")
    (legend,) = figure.legends
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())
    assert not legend.get_window_extent().overlaps(axes.get_window_extent())
    keys = zip(legend.get_texts(), legend.get_patches(), strict=True)
    return axes.images[-1].get_array(), {text.get_text(): to_hex(key.get_facecolor()) for text, key in keys}


def test_the_legend_has_each_name_as_text_in_the_colour_of_its_cells() -> None:
    pixels, legend = drawn(raster_of(np.array([[1, 3], [0, 3]]), [ODD_NAME, "hidden", "two\nlines"]))
    assert list(legend) == [
        f"1. {ODD_NAME}",
        "2. hidden (no cells)",
        "3. two lines",
        "No source (background)",
    ]
    assert [to_hex(pixel) for pixel in pixels[0]] == [legend[f"1. {ODD_NAME}"], legend["3. two lines"]]
    assert pixels[1, 0, 3] == 0


@pytest.mark.parametrize("shape", [(20, 20), (200, 2), (2, 200)])
def test_of_many_sources_the_largest_are_named_and_no_other_has_their_colours(shape: tuple[int, int]) -> None:
    source = np.minimum(np.arange(1, 401), 200).reshape(shape)
    pixels, legend = drawn(raster_of(source, [f"{'long ' * 30}{number}" for number in range(1, 201)]))
    *named, others, _ = legend
    assert others == "188 smaller sources, in pale colours"
    assert named[-1].startswith("200. long")
    assert named[-1].endswith("long 200")
    colours = np.apply_along_axis(lambda pixel: to_hex(pixel), 2, pixels)
    for label in named:
        np.testing.assert_array_equal(colours == legend[label], source == int(label.partition(".")[0]))


def test_without_a_report_sources_have_numbers_and_other_values_are_passed_over() -> None:
    _, legend = drawn(raster_of(np.array([[2, np.nan], [-5, 1e30]]), []))
    assert list(legend) == ["Source 2", "No source (background)"]


@pytest.mark.parametrize("ground", [0, 1, 3])
def test_a_track_one_cell_wide_survives_thinning_across_windows(ground: int) -> None:
    source = np.full((100, 100), ground)
    source[:, 38] = source[51] = 2
    preview = SourcePreview(source.shape, (7, 7))
    for rows in (slice(60, 100), slice(0, 60)):
        for columns in (slice(0, 40), slice(40, 100)):
            preview.add(source[rows, columns], rows, columns)
    expected = np.full((15, 15), ground)
    expected[:, 38 // 7] = expected[51 // 7] = 2
    np.testing.assert_array_equal(preview.numbers, expected)
    assert preview.counts[2] == 199


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "dem.tif"])
def test_the_dashboard_has_the_sources_before_and_after_the_end(name, tmp_path, monkeypatch) -> None:
    pytest.importorskip("anywidget")
    monkeypatch.setattr("distpu._api.job.in_notebook", lambda: True)
    before_the_end, finish = [], MapState.finish

    def look_and_finish(state: MapState, result: xr.Dataset) -> None:
        if state.source_preview is not None:
            before_the_end.append((state.source_names, state.source_preview.numbers))
        finish(state, result)

    monkeypatch.setattr(MapState, "finish", look_and_finish)
    points = np.random.default_rng(0).uniform(0, 100, (600, 3))
    points[:, 2] = np.sin(points[:, 0] / 20)
    sources = [
        distpu.Source(points[:300] * (0.4, 0.4, 1), name=ODD_NAME, priority=1),
        distpu.Source(points[300:], name="old"),
    ]
    jobs = [distpu.submit(sources, name and tmp_path / name, spacing=2)]
    expected = jobs[0].result().source.values
    assert {1, 2} <= set(expected.ravel())
    if name:
        jobs.append(distpu.attach(tmp_path / name))
        assert len(distpu.plot(tmp_path / name).legends) == 1
    for job in jobs:
        job._repr_mimebundle_()
        widget = job._dashboard
        assert widget.is_final.wait(60)
        keys = [(key["label"], key["colour"]) for key in widget.geometry["sources"][1:]]
        assert keys == [(f"1. {ODD_NAME}", COLOURS[0]), ("2. old", COLOURS[1])]
        strips = np.array_split(expected, range(0, len(expected), -(-len(expected) // 16))[1:])
        for number, rows in enumerate(strips):
            sent = getattr(widget, f"source_strip{number}")
            assert sent == (rows.astype("<u2").tobytes() if rows.any() else b"")
        assert widget.status["stages"][:2] == ["read", "join"]
    ((names, numbers),) = before_the_end
    assert names == [ODD_NAME, "old"]
    np.testing.assert_array_equal(numbers, expected)
