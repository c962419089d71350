"""ICESat-2's products, CF's trajectories and BAGs, each written here by its specification."""

import gzip
import re
import zipfile

import numpy as np
import pyproj
import pytest
from surveys import SOUTH, WEST, save_geotiff

import distpu
from distpu._io.points.formats import bag, hdf_variables
from distpu._io.points.opening import open_points
from distpu._io.points.parsing.cf_flags import is_bad
from distpu._io.points.table import concatenate
from distpu._options import ReadOptions

netcdf = pytest.importorskip("netCDF4")
FILL = np.finfo("f4").max


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(hdf_variables, "ROWS_PER_PIECE", 4)
    monkeypatch.setattr(bag, "POINTS_PER_PIECE", 3)


def read(path, **options):
    source = open_points(path, ReadOptions(**options))
    return concatenate([table for piece in source.pieces for table in piece.read()]), source.parts[0][1]


def lines_of(table):
    """The values on each line."""
    return sorted(table.values[table.line == line].tolist() for line in set(table.line))


def save(path, variables, **attributes):
    """Each variable is its values, or those and its attributes. Dimensions are named by their lengths."""
    with netcdf.Dataset(path, "w") as root:
        root.setncatts(attributes)
        for name, described in variables.items():
            values, own = described if isinstance(described, tuple) else (described, {})
            values = np.asarray(values)
            for size in values.shape:
                if f"n{size}" not in root.dimensions:
                    root.createDimension(f"n{size}", size)
            variable = root.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])
            variable[:] = values
            variable.setncatts(own)
    return path


def beam(group, count, x="longitude", y="latitude", **variables):
    placed = {x: np.full(count, 10.0), y: 60 + np.arange(count) / 100, **variables}
    return {f"{group}/{name.replace('__', '/')}": values for name, values in placed.items()}


def photons(count, **variables):
    return beam("gt1r/heights", count, "lon_ph", "lat_ph", h_ph=np.arange(count, dtype="f4"), **variables)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_photon_is_signal_if_it_is_for_any_kind_of_surface(tmp_path, is_transposed):
    confidence = np.full((8, 5), -1, "i1")
    confidence[:6, 0] = -2, 0, 1, 2, 3, 4
    confidence[6] = 0, -1, -1, 4, -1
    variables = photons(8, signal_conf_ph=confidence.T if is_transposed else confidence)
    table, source = read(save(tmp_path / "a.h5", variables))
    assert table.values.tolist() == [3, 4, 5, 6] and table.row.tolist() == [4, 5, 6, 7]
    assert table.skipped == {"noise photon, by signal_conf_ph": 4}
    assert table.used == {"ATL03 photons in gt1r": 4}
    assert source.z_axis.datum == "the ITRF2014 ellipsoid" and not source.warnings


def test_afterpulses_and_degraded_pointing_are_counted(tmp_path):
    variables = photons(9, signal_conf_ph=np.full((9, 5), 4), quality_ph=[0, 1, 2, 3, 10, 21, 0, 0, 0])
    variables["gt1r/geolocation/segment_ph_cnt"] = [6, 0, 2, 1]
    variables["gt1r/geolocation/podppd_flag"] = [0, 1, 2, 4]
    table, _ = read(save(tmp_path / "a.h5", variables))
    assert table.values.tolist() == [0, 4, 8]
    assert sorted(table.skipped.values()) == [2, 4]


def test_a_subset_without_its_flags_and_a_failed_granule_are_warned_of(tmp_path):
    variables = photons(3) | {"quality_assessment/qa_granule_pass_fail": [1]}
    warnings = " ".join(read(save(tmp_path / "a.h5", variables))[1].warnings)
    assert "lacks signal_conf_ph" in warnings and "quality assessment" in warnings


Z = [1.0, 2, 3, 4]
PRODUCTS = {
    "ATL06": beam("gt1l/land_ice_segments", 4, h_li=[1, FILL, 3, 4], atl06_quality_summary=[0, 0, 1, 0]),
    "ATL07": beam(
        "gt1l/sea_ice_segments",
        4,
        heights__height_segment_height=Z,
        heights__height_segment_quality=[1, 0, 1, 1],
        heights__height_segment_fit_quality_flag=[1, 1, -1, 3],
    ),
    "ATL08": beam(
        "gt1l/land_segments",
        4,
        terrain__h_te_best_fit=Z,
        terrain__h_te_uncertainty=[1, FILL, 1, 1],
        dem_removal_flag=[0, 0, 1, 0],
        terrain_flg=[1, 1, 1, 1],
    ),
    "ATL10": beam("gt1l/freeboard_segment", 4, beam_fb_height=Z, beam_fb_quality_flag=[1, -1, -1, 2]),
    "ATL11": beam("pt1", 2, h_corr=[[1.0, 2], [3, 4]], quality_summary=[[0, 1], [1, 0]]),
    "ATL12": beam("gt1l/ssh_segments", 4, heights__h=Z, stats__podppd_flag_seg=[0, 1, 3, 4]),
    "ATL13": beam("gt1l", 4, "bottom_lon", "bottom_lat")
    | beam("gt1l", 4, "segment_lon", "segment_lat", ht_water_surf=[1, FILL, FILL, 4]),
    "ATL24": beam(
        "gt1l",
        4,
        "lon_ph",
        "lat_ph",
        ellipse_h=Z,
        class_ph=[40, 41, 40, 40],
        low_confidence_flag=[0, 0, 1, 0],
    ),
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_each_product_has_its_own_height_and_flags(tmp_path, product):
    table, source = read(save(tmp_path / "a.h5", PRODUCTS[product]))
    assert table.values.tolist() == [1, 4] and sum(table.skipped.values()) == 2
    assert table.y[0] == 60 < table.y[1] and "bottom" not in source.columns["x"]
    assert next(iter(table.used)).startswith(product) and not source.warnings
    assert (source.z_axis.datum == "the ITRF2014 ellipsoid") == (product not in ("ATL07", "ATL10"))


def test_other_heights_have_their_own_places_and_datums(tmp_path):
    fine = np.arange(20.0).reshape(4, 5)
    variables = {"longitude_20m": fine, "latitude_20m": fine + 1, "terrain/h_te_best_fit_20m": fine + 2}
    variables = PRODUCTS["ATL08"] | {f"gt1l/land_segments/{name}": each for name, each in variables.items()}
    table, _ = read(save(tmp_path / "a.h5", variables), z="h_te_best_fit_20m")
    assert table.x.tolist() == [0, 1, 2, 3, 4, 15, 16, 17, 18, 19] and (table.values == table.x + 2).all()
    water = save(tmp_path / "b.h5", PRODUCTS["ATL13"] | {"gt1l/ht_ortho": Z})
    assert read(water, z="ht_ortho")[1].z_axis.datum == "EGM2008 geoid"


def test_every_beam_is_used_or_counted(tmp_path):
    variables = beam("gt1l/land_ice_segments", 5, h_li=np.full(5, FILL))
    variables |= beam("gt2l/land_ice_segments", 1, h_li=[7.0]) | beam("gt3l/land_ice_segments", 4, h_li=Z)
    path = save(tmp_path / "a.h5", variables)
    assert lines_of(read(path, level=True)[0]) == [Z, [7]]
    assert read(path, layer="gt3l")[0].skipped == {"row of a beam that was not chosen": 6}


def test_what_has_no_surface_or_is_packed_is_refused(tmp_path):
    path = save(tmp_path / "a.h5", beam("profile_1/high_rate", 4, cloud_height=Z), short_name="ATL09")
    with pytest.raises(distpu.InputError, match="ATL09, but has no heights"):
        open_points(path)
    (tmp_path / "a.h5.gz").write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(distpu.InputError, match="Unpack it"):
        open_points(tmp_path / "a.h5.gz")


def track(count, **variables):
    along = np.arange(float(count))
    return {"lon": along, "lat": along, "depth": along + 1, **variables}


def characters(*words):
    return np.array(words, "S5").view("S1").reshape(-1, 5)


IDS = (characters("north", "south"), {"cf_role": "trajectory_id"})


def test_contiguous_ragged_trajectories_are_lines(tmp_path):
    starts = {"start_lon": [0.0, 2], "start_lat": [0.0, 2]}
    variables = starts | track(7, sizes=([2, 5], {"sample_dimension": "n7"}), name=IDS)
    table, _ = read(save(tmp_path / "a.nc", variables, featureType="trajectory"), level=True)
    assert lines_of(table) == [[1, 2], [3, 4, 5, 6, 7]]
    assert table.line_names[table.line[0]].endswith("a.nc north")
    variables["sizes"] = ([4, 5], {"sample_dimension": "n7"})
    with pytest.raises(distpu.InputError, match="counts 9 rows, but there are 7"):
        read(save(tmp_path / "b.nc", variables), level=True)


@pytest.mark.parametrize("ids", [{}, {"name": IDS}, {"name": ([70, 80], IDS[1])}])
def test_indexed_ragged_trajectories_are_lines(tmp_path, ids):
    variables = track(7, which=([0, 1, 1, 0, 1, 1, 0], {"instance_dimension": "n2"}), **ids)
    table, _ = read(save(tmp_path / "a.nc", variables, featureType="trajectory"), level=True)
    assert lines_of(table) == [[1, 4, 7], [2, 3, 5, 6]]


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_table_of_trajectories_may_lie_either_way(tmp_path, is_transposed):
    values = np.arange(1.0, 13).reshape(2, 6)
    values[1, 4:] = np.nan
    variables = dict.fromkeys(("lon", "lat", "depth"), values.T if is_transposed else values)
    path = save(tmp_path / "a.nc", variables | {"name": IDS}, featureType="trajectory")
    table, _ = read(path, level=True)
    assert lines_of(table) == [[1, 2, 3, 4, 5, 6], [7, 8, 9, 10]]
    assert len(set(table.row)) == 10 and table.skipped == {"empty or not finite": 2}


def test_a_table_of_trajectories_with_numbered_rows_and_columns_is_no_raster(tmp_path):
    values = np.arange(1.0, 13).reshape(2, 6)
    variables = {"n2": [1, 2], "n6": np.arange(6), "lon": values + 20, "lat": values + 40}
    variables["depth"] = (values, {"coordinates": "lon lat"})
    table, _ = read(save(tmp_path / "a.nc", variables, featureType="trajectory"))
    assert (table.x == table.values + 20).all() and len(table) == 12


QARTOD = {"flag_values": [1, 2, 3, 4, 9], "flag_meanings": "pass not_evaluated suspect fail missing_data"}


def test_the_flags_of_the_chosen_variables_rule_rows_out(tmp_path):
    variables = track(6, first=([1, 2, 3, 4, 1, 1], QARTOD), second=([4] * 6, QARTOD))
    variables["depth"] = (variables["depth"], {"ancillary_variables": "first"})
    variables["heat"] = (np.arange(6.0), {"ancillary_variables": "second"})
    variables["position_qc"] = ([0, 1, 0, 0, 0, 3], {"flag_masks": [1, 2], "flag_meanings": "night bad_fix"})
    path = save(tmp_path / "a.nc", variables)
    table, source = read(path)
    assert table.values.tolist() == [1, 2, 5] and not source.warnings
    assert table.skipped == {
        "flagged suspect by first": 1,
        "flagged fail by first": 1,
        "flagged bad_fix by position_qc": 1,
    }
    with pytest.raises(distpu.InputError, match="6 skipped: flagged fail by second"):
        read(path, z="heat")


def test_a_flag_may_be_of_a_whole_trajectory(tmp_path):
    variables = track(7, sizes=([2, 5], {"sample_dimension": "n7"}), depth_qc=([4, 1], QARTOD))
    assert read(save(tmp_path / "a.nc", variables))[0].values.tolist() == [3, 4, 5, 6, 7]


def test_a_flag_without_meanings_is_warned_of(tmp_path):
    table, source = read(save(tmp_path / "a.nc", track(3, depth_qc=[0, 4, 0])))
    assert len(table) == 3 and "'depth_qc'" in source.warnings[0]


def test_which_meanings_are_bad():
    bad = "bad_data probably_bad_value not_good FAIL out_of_range bad_data_that_are_potentially_correctable"
    good = "good_data probably_good no_qc_performed not_evaluated no_error interpolated_value spike_corrected"
    assert all(map(is_bad, bad.split())) and not any(map(is_bad, good.split()))


def test_the_sea_floor_is_taken_before_the_instruments_depth(tmp_path):
    bed = ([50.0, 60, 70], {"standard_name": "sea_floor_depth_below_sea_surface"})
    assert read(save(tmp_path / "a.nc", track(3, bed=bed)))[0].values.tolist() == [50, 60, 70]


def test_every_group_is_used_counted_or_refused(tmp_path):
    def grouped(group, variables):
        return {f"{group}/{name}": values for name, values in variables.items()}

    variables = grouped("a", track(3, depth=([1.0, 2, 3], {"units": "m"}))) | grouped("b", track(2))
    variables |= grouped("c", {"x": Z, "y": Z, "heat": Z})
    table, _ = read(save(tmp_path / "a.h5", variables))
    assert table.used == {"rows in /a": 3, "rows in /b": 2}
    assert table.skipped == {"row of a group that has other variables": 4} and table.warn_of
    variables["b/depth"] = ([1.0, 2], {"units": "ft"})
    with pytest.raises(distpu.InputError, match=r"in m in /a, but .* in ft in /b"):
        read(save(tmp_path / "b.h5", variables))


@pytest.mark.parametrize("names", [("lon", "lat", "depth"), ("lon_ph", "lat_ph", "h_ph")])
def test_too_many_rows_are_refused_from_the_header(tmp_path, names):
    with netcdf.Dataset(tmp_path / "a.nc", "w") as root:
        root.createDimension("obs", 3 * 10**9)
        for name in names:
            root.createVariable(name, "f4", "obs", chunksizes=[1000])
    with pytest.raises(distpu.InputError, match="3,000,000,000 points; the limit"):
        open_points(tmp_path / "a.nc")


CELL = [(name, "u4") for name in ("index", "dimensions_x", "dimensions_y")]
CELL += [(name, "f4") for name in ("resolution_x", "resolution_y", "sw_corner_x", "sw_corner_y")]
NODES = [(-5, 0.5), (-6, 0), (1e6, 1e6), (-8, 1e6), (-9, 2)]


def save_bag(folder, nodes=NODES, edit=lambda xml: xml):
    """Two by two cells of 10 m. The north-west one has the first four nodes, and the south-east the fifth."""
    copy = pytest.importorskip("rasterio.shutil").copy
    coarse = save_geotiff(folder / "a.tif", np.zeros((2, 2), "f4"), (10, 0, WEST, 0, -10, SOUTH + 20))
    copy(coarse, folder / "plain.bag", driver="BAG")
    xml = re.search(rb"<\?xml.*MI_Metadata>", (folder / "plain.bag").read_bytes(), re.DOTALL)[0]
    cells = np.array([[(2**32 - 1, 0, 0, -1, -1, -1, -1)] * 2] * 2, CELL)
    if nodes:
        cells[1, 0] = 0, 2, 2, 4, 5, 1, 2
        cells[0, 1] = 4, 1, 1, 4, 4, 5, 5
    arrays = {
        "elevation": np.array([[1e6, -9], [-6, -7]], "f4"),
        "uncertainty": np.zeros((2, 2), "f4"),
        "metadata": np.frombuffer(edit(xml.decode()).encode(), "S1"),
        "varres_metadata": cells,
        "varres_refinements": np.array([nodes or [(1e6, 1e6)]], [("depth", "f4"), ("depth_uncrt", "f4")]),
    }
    with netcdf.Dataset(folder / "a.bag", "w") as file:
        root = file.createGroup("BAG_root")
        root.setncattr("Bag Version", "1.6.2")
        for name, values in arrays.items():
            axes = [root.createDimension(f"{name}{axis}", size) for axis, size in enumerate(values.shape)]
            kind = values.dtype
            if kind.names:
                kind = root.createCompoundType(kind, f"{name}_type")
            root.createVariable(name, kind, axes)[:] = values
        limits = {f"{end}_resolution_{axis}": np.float32(4) for end in ("min", "max") for axis in "xy"}
        root["varres_metadata"].setncatts(limits)
    return folder / "a.bag"


def test_a_refined_bag_accounts_for_every_node_and_cell(tmp_path):
    table, source = read(save_bag(tmp_path))
    assert (table.points - (WEST, SOUTH)).tolist() == [[15, 5], [1, 12], [5, 12], [5, 17]]
    assert table.values.tolist() == [-9, -5, -6, -8] and not source.warnings
    np.testing.assert_array_equal(table.uncertainty, [2, 0.5, np.nan, np.nan])
    assert table.skipped == {"nodata cell": 1, "coarse cell that has no refinement": 1}
    assert table.used == {"refined nodes": 4}


def test_a_bag_with_too_few_nodes_is_refused_and_one_with_none_is_plain(tmp_path):
    with pytest.raises(distpu.InputError, match="refer to 5 refined nodes, but it has 4"):
        read(save_bag(tmp_path, NODES[:4]))
    table, source = read(save_bag(tmp_path, []))
    assert sorted(table.values) == [-9, -7, -6] and table.used == {"cells": 3}
    assert "uncertainty" in source.notes[0]


def test_the_overview_of_a_packed_bag_is_not_read_in_silence(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(save_bag(tmp_path), "a.bag")
    assert "only its coarse overview" in read(tmp_path / "a.zip")[1].warnings[0]


def test_a_bag_may_give_its_systems_as_epsg_codes_and_have_nominal_depths(tmp_path):
    def edit(xml):
        xml = re.sub(r"PROJCS\[[^<]*", "6339", xml)
        xml = re.sub(r"VERT_CS\[[^<]*", "5866", xml).replace(">WKT<", ">EPSG<")
        nominal = "<bag:depthCorrectionType>nominalDepthMetre</bag:depthCorrectionType>"
        return xml.replace("</bag:verticalUncertaintyType>", f"</bag:verticalUncertaintyType>{nominal}")

    _, source = read(save_bag(tmp_path, edit=edit))
    assert source.crs.to_2d().name.startswith(pyproj.CRS(6339).name)
    assert (source.z_axis.datum, source.z_axis.positive) == ("Mean Lower Low Water", "up")
    assert "assumed speed of sound" in source.warnings[0]


@pytest.mark.parametrize(("kind", "deviations"), [("productUncert", 1.96), ("cubeStdDev", 1)])
def test_a_bags_uncertainty_becomes_one_standard_deviation(tmp_path, kind, deviations):
    def edit(xml):
        return re.sub(r"(?s)(<bag:verticalUncertaintyType>).*?(</bag:verticalU)", rf"\1{kind}\2", xml)

    table, _ = read(save_bag(tmp_path, edit=edit))
    np.testing.assert_allclose(table.uncertainty[:2], np.array([2, 0.5]) / deviations)
