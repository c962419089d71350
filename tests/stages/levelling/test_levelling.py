"""Lines with known offsets and drifts."""

import numpy as np
import pandas as pd
import pytest
from fields import rmse
from surveys import SOUTH, UTM, WEST, hills, on_cells, report, save, save_las

import distpu
from distpu._stages.indexing import index

OFFSETS = np.random.default_rng(0).normal(0, 1, 16)


def survey(drift=0.0):
    """Twelve lines east and four north, all of one length."""
    along, tables = np.linspace(0, 400, 161), []
    for line, offset in enumerate(OFFSETS - OFFSETS.mean()):
        across = np.full(161, 7 + 35.0 * line if line < 12 else 43 + 105.0 * (line - 12))
        x, y = np.array((along, across) if line < 12 else (across, along)) + np.array([[WEST], [SOUTH]])
        z = hills(x, y) + offset + drift * (-1) ** line * (along / 400 - 0.5)
        tables.append(pd.DataFrame({"x": x, "y": y, "z": z, "line": f"L{line}"}))
    return pd.concat(tables, ignore_index=True)


def error(raster):
    return rmse((raster["z"].values - on_cells(hills, raster))[4:-4, 4:-4])


def gridded(source, **options):
    return distpu.grid(source, crs=UTM, spacing=5, bounds=(WEST, SOUTH, WEST + 400, SOUTH + 400), **options)


def as_files(folder, table):
    return [save(folder / f"{name}.csv", own[["x", "y", "z"]]) for name, own in table.groupby("line")]


def with_markers(marker):
    def write(folder, table):
        segments = [
            f"{marker} {name[1:]}\n" + own[["x", "y", "z"]].to_csv(sep=" ", header=False, index=False)
            for name, own in table.groupby("line")
        ]
        (path := folder / "a.xyz").write_text("".join(segments))
        return path

    return write


def as_lidar(folder, table):
    ids = 1 + table["line"].str[1:].astype(int).to_numpy()
    return save_las(folder / "a.las", table[["x", "y", "z"]].to_numpy(), point_source_id=ids)


@pytest.mark.parametrize(
    ("write", "told_by"),
    [
        (as_files, "files"),
        (with_markers("Line"), "marker"),
        (with_markers(">"), "segment headers"),
        (as_lidar, "point source"),
        (lambda _, table: table[["x", "y", "z"]].to_numpy(), "jumps"),
    ],
)
@pytest.mark.slow
def test_lines_are_found_without_being_named(tmp_path, write, told_by):
    raster = gridded(write(tmp_path, survey()), level=True)
    found = report(raster)["levelling"]
    assert found["lines"] == 16 and found["crossings"] == 48 and told_by in found["lines_from"]
    assert error(raster) < 0.03


def test_the_corrections_undo_the_offsets_and_drifts_and_keep_the_mean(tmp_path):
    table = survey(drift=1.0)
    table.loc[table["line"] == "L0", "line"] = "=1+1"
    raster = gridded(table, line="line", level=True, corrections=tmp_path / "c.csv")
    listed, found = pd.read_csv(tmp_path / "c.csv"), report(raster)["levelling"]
    assert found["misfit_after"] < 0.02 * found["misfit_before"] and error(raster) < 0.2
    assert listed["line"][0] == "'=1+1"
    assert np.average(listed["offset"], weights=listed["points"]) == pytest.approx(0, abs=1e-5)
    added = listed["offset"].to_numpy()[:, None] + np.outer(listed["drift"], np.linspace(-0.5, 0.5, 161))
    left = table["z"] + added.ravel() - hills(table["x"], table["y"])
    # Crossings of straight lines cannot show a tilt or a twist of the whole survey.
    x, y = table["x"] - WEST, table["y"] - SOUTH
    unseen = np.column_stack([np.ones(len(x)), x, y, x * y])
    np.testing.assert_allclose(left, unseen @ np.linalg.lstsq(unseen, left)[0], atol=0.02)


def test_a_wild_crossing_has_little_say():
    table = survey()
    table.loc[(table["line"] == "L5") & (np.abs(table["x"] - WEST - 148) < 4), "z"] += 25
    assert error(gridded(table, line="line", level=True)) < 0.05


@pytest.mark.slow
def test_a_tie_line_that_wanders_gives_way():
    table = survey()
    is_tie = table.index >= 12 * 161
    table["z"] = hills(table["x"], table["y"]) + is_tie * np.sin((table["y"] + table["x"]) / 30)
    assert error(gridded(table, line="line", level=True)) < 0.6 * error(gridded(table))


def wandering_survey():
    table = survey(drift=1.0)
    return table.assign(z=table["z"] + (table.index >= 12 * 161) * np.sin((table["y"] + table["x"]) / 30))


@pytest.mark.parametrize(("level_by", "kinds"), [("offset", 1), ("drift", 2), ("wander", 3), ("auto", 3)])
def test_level_by_is_the_most_that_is_done_and_the_largest_of_each_is_told(tmp_path, level_by, kinds):
    options = {"line": "line", "level": True, "level_by": level_by, "corrections": tmp_path / "c.csv"}
    job = distpu.submit(wandering_survey(), crs=UTM, spacing=20, **options)
    found = report(job.result())["levelling"]
    listed = pd.read_csv(tmp_path / "c.csv")[["offset", "drift", "wander"]].abs().max()
    assert (listed > 0).tolist() == [True] * kinds + [False] * (3 - kinds)
    assert [found["largest_offset"], found["largest_drift"]] == pytest.approx(listed[:2].tolist())
    assert listed["wander"] <= found["largest_wander"] <= 4 * listed["wander"]  # the list has its RMS
    note = next(note for note in job.status().notes if note.startswith("Levelled"))
    assert f"largest offset is {found['largest_offset']:.3g}" in note and ("bent" in note) == (kinds == 3)


def test_a_source_in_a_project_has_a_level_by_of_its_own(tmp_path):
    table = wandering_survey()
    table.to_csv(tmp_path / "a.csv", index=False)
    table.assign(x=table["x"] + 450).to_csv(tmp_path / "b.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'level = true\nlevel_by = "drift"\nline = "line"\ncorrections = "c.csv"\n'
        '[[source]]\npath = "a.csv"\nlevel_by = "offset"\n[[source]]\npath = "b.csv"\n'
    )
    found = report(distpu.grid(tmp_path / "job.toml", crs=UTM, spacing=20))["levelling"]
    drifts = pd.read_csv(tmp_path / "c.csv")["drift"].abs()
    assert not drifts[:16].any() and found["largest_drift"] == pytest.approx(drifts.max())
    assert found["largest_drift"] > 0.1 and found["largest_wander"] == 0


def test_level_by_needs_levelling_and_a_known_name():
    table = survey()
    for attempt in (
        lambda: gridded(table, level_by="offset"),
        lambda: gridded([distpu.Source(table, level_by="offset"), distpu.Source(table, level=True)]),
        lambda: distpu.fit(table[["x", "y"]], table["z"], level_by="drift"),
        lambda: distpu.validate(table, level_by="drift"),
    ):
        with pytest.raises(distpu.InputError, match="limits what levelling does"):
            attempt()
    with pytest.raises(distpu.InputError, match="Choose from: auto, offset, drift, wander"):
        distpu.Source(table, level_by="tilt")


def test_a_warning_says_when_levelling_did_not_help():
    table = survey()
    table["z"] = hills(table["x"], table["y"]) + np.random.default_rng(0).normal(0, 1, len(table))
    with pytest.warns(distpu.InputWarning, match="Levelling did not help"):
        distpu.grid(table, crs=UTM, spacing=20, line="line", level=True)


def test_lines_that_overlap_are_levelled_and_a_lone_one_is_named(tmp_path):
    table = survey()
    first, lone = (table[table["line"] == name] for name in ("L3", "L8"))
    again = first.assign(x=first["x"] + 1, y=first["y"] + 0.5, line="again")
    again["z"] = hills(again["x"], again["y"]) + OFFSETS[3] - OFFSETS.mean() + 2
    with pytest.warns(distpu.InputWarning, match="1 line that no other meets, named L8"):
        gridded(pd.concat([first, again, lone]), line="line", level=True, corrections=tmp_path / "c.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "c.csv")["offset"], [1, -1, 0], atol=0.05)


@pytest.mark.slow
def test_tiles_change_nothing_and_fit_levels_too(monkeypatch):
    table = survey(drift=0.5)
    whole = gridded(table, line="line", level=True)
    surface = distpu.fit(table[["x", "y"]], table["z"], line=table["line"], level=True)
    np.testing.assert_allclose(on_cells(lambda *xy: surface(np.stack(xy, -1)), whole), whole["z"], atol=1e-6)
    monkeypatch.setattr(index, "TILE_POINTS", 300)
    np.testing.assert_allclose(gridded(table, line="line", level=True)["z"], whole["z"], atol=1e-6)


@pytest.mark.parametrize("is_level", [False, True])
def test_without_the_option_a_note_suggests_it_only_if_lines_disagree(is_level):
    table = survey()[["x", "y", "z"]]
    job = distpu.submit(table.assign(z=hills(table["x"], table["y"])) if is_level else table, crs=UTM)
    assert "levelling" not in report(job.result())
    assert any("lines disagree" in note for note in job.status().notes) != is_level


def test_scatter_cannot_be_levelled():
    with pytest.raises(distpu.InputError, match="needs survey lines"):
        gridded(survey()[["x", "y", "z"]].sample(frac=1, random_state=0), level=True)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("shallow_points", "is_held"), [(3, True), (60, False)])
def test_levelling_moves_no_sounding_across_0_unless_many_cross(sign, shallow_points, is_held):
    """The line with the greatest offset has a shoal between its crossovers, which levelling would dry."""
    table = survey()
    table["z"] += 3 - table["z"].min()
    on_line = table[table["line"] == f"L{np.argmax(OFFSETS)}"]
    far_from_tie_lines = np.abs((on_line["x"] - WEST - 43) % 105 - 52).sort_values().index[:shallow_points]
    table.loc[far_from_tie_lines, "z"] = 0.1
    table["z"] *= sign
    job = distpu.submit(table, line="line", level=True, outliers="keep", smoothing=0, crs=UTM, spacing=2.5)
    shallowest = float((sign * job.result()["z"]).min())
    assert (shallowest >= 0) == is_held
    assert any(note.startswith("Held at 0: 3 points") for note in job.status().notes) == is_held
