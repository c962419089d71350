"""The index keeps what the table of points holds."""

import numpy as np
from fields import hills, scatter

import distpu
from distpu._geo.conversion import Frame
from distpu._io.points.inputs import Input
from distpu._io.points.source import TablePiece
from distpu._io.points.table import PointTable, RawTable, concatenate
from distpu._options import ModelOptions
from distpu._runtime.cluster import Compute
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import runner_for
from distpu._stages.indexing import index as indexing
from distpu._stages.indexing import shuffle
from distpu._stages.reading.read import read


def test_each_point_keeps_its_line_its_variance_and_its_place_in_the_input(monkeypatch):
    monkeypatch.setattr(indexing, "TILE_POINTS", 300)
    points = np.vstack([scatter(2000), scatter(5)])  # the last five repeat the first
    table = RawTable(
        points, hills(points), np.linspace(1, 2, len(points)), line=np.arange(len(points)) // 100
    )
    pieces = [TablePiece(table.take(rows)) for rows in np.array_split(np.arange(len(table)), 3)]
    with runner_for(Compute(workers=2), Reporter()) as runner:
        index = indexing.index(runner, read(runner, Input.of_pieces(pieces, Frame())), ModelOptions())
    kept = concatenate(
        [PointTable.of(runner.workspace.load(ref)) for ref in (index.overview, *index.details)]
    )
    kept = kept.in_input_order()
    assert len(index.details) > 4 and index.merged.repeated == 5
    np.testing.assert_allclose(index.coords.restore(kept.points), points[:2000], atol=1e-12)
    np.testing.assert_array_equal(kept.line, table.line[:2000])
    np.testing.assert_array_equal(kept.variance[5:], table.uncertainty[5:2000] ** 2)


def test_sorting_in_two_passes_changes_nothing(monkeypatch):
    points = np.random.default_rng(0).random((4000, 2))
    table = np.column_stack([points, np.sin(9 * points).sum(axis=1)])
    monkeypatch.setattr("distpu._stages.indexing.index.TILE_POINTS", 600)
    once, groups, sort_group = distpu.grid(table, spacing=0.02), [], shuffle.sort_group
    monkeypatch.setattr(shuffle, "_MOST_PARTS", 1)
    monkeypatch.setattr(shuffle, "sort_group", lambda *given: groups.append(1) or sort_group(*given))
    assert distpu.grid(table, spacing=0.02).identical(once) and len(groups) > 4
