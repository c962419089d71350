"""Each suspect says whether it was removed, and where it stands in the input."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from surveys import SOUTH, UTM, WEST, hills, report, save

import distpu
from distpu._io.points.formats import frames, text
from distpu._stages.indexing import index

COLUMNS = ["x", "y", "z", "residual", "removed", "file", "row", "z_input"]
BLUNDER = 123  # its place in the table; under a header, it is two lines further down


def survey(count=600, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 400, (2, count)) + np.array([[WEST], [SOUTH]])
    table = pd.DataFrame({"x": x, "y": y, "z": hills(x, y)}).round(3)
    table.loc[BLUNDER, "z"] = 777.125
    return table


def as_raster(values, cell):
    x, y = np.arange(values.shape[1]) * cell + WEST, np.arange(len(values))[::-1] * cell + SOUTH
    return xr.DataArray(values + hills(*np.meshgrid(x, y)), {"y": y, "x": x}, ("y", "x"), name="z")


@pytest.fixture
def listed(tmp_path):
    def run(source, **options):
        raster = distpu.grid(source, crs=UTM, suspects=tmp_path / "s.csv", **{"spacing": 20} | options)
        table = pd.read_csv(tmp_path / "s.csv")
        assert list(table) == COLUMNS and table["removed"].sum() == report(raster)["removed"]
        return table

    return run


def origin(suspects, place=0):
    return suspects.loc[place, ["file", "row", "z_input"]].tolist()


@pytest.mark.parametrize("outliers", ["remove", "keep"])
def test_a_suspect_has_its_file_line_and_fate(tmp_path, listed, outliers):
    files = [save(tmp_path / "a.csv", survey(seed=1).drop(BLUNDER)), save(tmp_path / "b.csv", survey())]
    suspects = listed(files, outliers=outliers)
    assert origin(suspects) == ["b.csv", BLUNDER + 2, 777.125]
    assert suspects["removed"][0] == (outliers == "remove")


def test_z_input_is_from_before_a_conversion_an_offset_and_a_background(tmp_path, listed):
    other = save(tmp_path / "a.csv", survey(seed=1).drop(BLUNDER))
    table = survey()
    table["z"] = ((5 - table["z"]) / 0.3048).round(3)
    sources = [
        distpu.Source(other, unit="m", positive="up"),
        distpu.Source(save(tmp_path / "b.csv", table), unit="ft", positive="down", offset=5),
    ]
    background = as_raster(np.zeros((42, 42)), 10).assign_attrs(units="m", positive="up")
    with pytest.warns(distpu.InputWarning, match="converted from depth"):
        suspects = listed(sources, background=background)
    assert origin(suspects) == ["b.csv", BLUNDER + 2, table["z"][BLUNDER]]
    assert suspects["z"][0] == pytest.approx(777.125, abs=0.01)


def test_z_input_is_from_before_levelling_in_whichever_piece_of_the_file(tmp_path, listed, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 10_000)
    along, across = (each.ravel() for each in np.meshgrid(np.linspace(0, 400, 161), np.arange(6) * 70 + 21))
    x, y, line = np.r_[along, across] + WEST, np.r_[across, along] + SOUTH, np.arange(12).repeat(161)
    table = pd.DataFrame({"x": x, "y": y, "z": hills(x, y) + line, "line": line}).round(3)
    table.loc[1800, "z"] = 777.125
    suspects = listed(save(tmp_path / "a.csv", table, "x,y,z,line"), level=True, line="line")
    assert origin(suspects) == ["a.csv", 1802, 777.125]
    assert suspects["z"][0] == pytest.approx(777.125 - 5.5, abs=0.2)


@pytest.mark.parametrize("error", [-500, 500])
def test_of_repeated_readings_the_one_at_fault_is_named(tmp_path, listed, error):
    table = survey().drop(BLUNDER)
    again = table[:50].assign(z=(table["z"] + error * (table.index == 7)).round(3))
    suspects = listed([save(tmp_path / "a.csv", table), save(tmp_path / "b.csv", again)])
    assert origin(suspects) == ["b.csv", 9, again["z"][7]]


def test_a_crowded_cell_gives_its_blunder_and_for_its_mean_the_next_reading(tmp_path, listed):
    table = survey(40_000)
    cell = (table[["x", "y"]] - [WEST, SOUTH]) // 10
    others = table.index[(cell == cell.loc[BLUNDER]).all(axis=1)].drop(BLUNDER)
    table.loc[others, "z"] = (table["z"][others] + 100).round(3)
    suspects = listed(save(tmp_path / "a.csv", table), spacing=10)
    assert origin(suspects) == ["a.csv", BLUNDER + 2, 777.125]
    highest, mean = table["z"][others].idxmax(), (suspects["z"] - table["z"][others].mean()).abs().idxmin()
    assert origin(suspects, mean) == ["a.csv", highest + 2, table["z"][highest]]


def test_a_blunder_in_an_averaged_track_is_traced(listed, monkeypatch):
    monkeypatch.setattr(index, "_LARGE_JOB", 1000)
    x, y = (each.ravel() for each in np.meshgrid(np.linspace(0, 400, 3000), np.arange(8) * 50.0))
    points = np.column_stack([x + WEST, y + SOUTH, hills(x + WEST, y + SOUTH)])
    points[10_500, 2] = 7777.125
    suspects = listed(points, spacing=None)
    assert origin(suspects)[1:] == [10_501, 7777.125] and suspects["z"][0] < 4000


def test_a_cell_of_a_raster_that_is_one_of_several_sources_has_its_own_value(listed):
    spike = np.zeros((30, 30))
    spike[12, 17] = 300
    raster = as_raster(spike, 7)
    suspects = listed([distpu.Source(raster, name="dem", offset=3)], smoothing=0.01, spacing=3)
    assert origin(suspects) == ["dem", 13, pytest.approx(float(raster[12, 17]), abs=1e-9)]


def test_a_surface_keeps_them_when_it_is_saved_and_gridded(tmp_path, listed):
    surface = distpu.fit(save(tmp_path / "a.csv", survey()), crs=UTM)
    assert list(surface.suspects) == COLUMNS and surface.suspects["removed"][0]
    surface.save(tmp_path / "a.distpu")
    pd.testing.assert_frame_equal(distpu.load(tmp_path / "a.distpu").suspects, surface.suspects)
    assert origin(listed(tmp_path / "a.distpu")) == ["a.csv", BLUNDER + 2, 777.125]


def test_the_rows_of_a_dask_frame_count_on_through_its_partitions(listed, monkeypatch):
    monkeypatch.setattr(frames, "POINTS_PER_PIECE", 20)
    frame = pytest.importorskip("dask.dataframe").from_pandas(survey(), npartitions=12)
    assert origin(listed([distpu.Source(frame, name="a", offset=1)])) == ["a", BLUNDER + 1, 777.125]


def test_validate_fits_a_survey_that_has_suspects():
    assert np.isfinite(distpu.validate(survey(), crs=UTM)["rmse"]).all()


def test_the_rows_of_arrays_count_those_that_were_skipped():
    table = survey()
    table.loc[:9, "z"] = np.nan
    with pytest.warns(distpu.InputWarning):
        suspects = distpu.fit(table[["x", "y"]], table["z"]).suspects
    assert origin(suspects)[1:] == [BLUNDER + 1, 777.125] and pd.isna(suspects["file"][0])


@pytest.mark.parametrize("has_background", [False, True])
def test_fill_lists_a_spike_on_the_rim_of_a_void(tmp_path, has_background):
    cells = np.zeros((40, 40))
    cells[15:25, 15:25], cells[14, 20] = np.nan, 300
    raster = as_raster(cells, 10)
    raster.to_netcdf(tmp_path / "dem.nc")
    background = as_raster(np.random.default_rng(0).normal(0, 0.1, (40, 40)), 10) if has_background else None
    distpu.fill(tmp_path / "dem.nc", crs=UTM, suspects=tmp_path / "s.csv", background=background)
    suspects, spike = pd.read_csv(tmp_path / "s.csv"), pytest.approx(float(raster[14, 20]))
    assert origin(suspects) == ["dem.nc", 15, spike] and suspects["z"][0] == spike
    assert not suspects["removed"].any()


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_listing_with_the_earlier_header_is_replaced_but_no_other_table(tmp_path, listed, newline):
    (tmp_path / "s.csv").write_text("x,y,z,residual,remark\n")
    with pytest.raises(distpu.InputError, match="not a list of suspects"):
        listed(survey(), overwrite=True)
    (tmp_path / "s.csv").write_text("x,y,z,residual\n1,2,3,4\n", newline=newline)
    assert listed(survey(), overwrite=True)["row"][0] == BLUNDER + 1
