"""CAD drawings: each kind of entity is ground, or is counted."""

import struct

import numpy as np
import pytest

import distpu
from distpu import InputError, InputWarning
from distpu._geo.conversion import Frame
from distpu._io.points.opening import open_points
from distpu._io.points.parsing import dxf_drawing
from distpu._io.shapes import open_shape
from distpu._options import ReadOptions


def entity(kind, *tags, layer="A"):
    """A tag whose value is a tuple stands for the two or three of a point."""
    spread = [(0, kind), (8, layer)]
    for code, value in tags:
        values = value if isinstance(value, tuple) else (value,)
        spread += [(code + 10 * axis, each) for axis, each in enumerate(values)]
    return spread


def polyline(corners, *tags, layer="A"):
    return entity("LWPOLYLINE", *tags, *((10, corner) for corner in corners), layer=layer)


def block(name, *entities, base=(0, 0, 0), flags=0):
    return [entity("BLOCK", (2, name), (70, flags), (10, base)), *entities, entity("ENDBLK")]


def tags_of(entities, blocks=(), tables=(), unit=None):
    header = [] if unit is None else [[(9, "$INSUNITS"), (70, unit)]]
    tags = []
    for name, records in {"HEADER": header, "TABLES": tables, "BLOCKS": blocks, "ENTITIES": entities}.items():
        tags += [(0, "SECTION"), (2, name), *(tag for record in records for tag in record), (0, "ENDSEC")]
    return [*tags, (0, "EOF")]


@pytest.fixture
def drawing(tmp_path):
    def write(*entities, encoding="utf-8", **sections):
        text = "".join(f"{code:3}\r\n{value}\r\n" for code, value in tags_of(entities, **sections))
        (tmp_path / "a.dxf").write_bytes(text.encode(encoding))
        return tmp_path / "a.dxf"

    return write


def read(path, **options):
    (piece,) = open_points(path, ReadOptions(**options)).pieces
    (table,) = piece.read()
    return table


def rows(table):
    return np.column_stack([table.points, table.values]).round(6).tolist()


SQUARE = [(0, 0), (10, 0), (10, 10), (0, 10)]
SPOT = entity("POINT", (10, (1, 2, 3)))
HILL = [
    *(
        polyline([(-n, -n), (n, -n), (n, n), (-n, n)], (70, 1), (38, 150 - n // 2), layer="CONTOUR")
        for n in range(10, 101, 10)
    ),
    *(entity("TEXT", (10, (n, 0, 0)), (1, 150 - n // 2), layer="LABELS") for n in range(10, 101, 10)),
    polyline([(32, 32), (38, 32), (38, 38)], (70, 1), layer="HOUSES"),
]


def test_labels_are_counted_and_what_lies_at_zero_is_not_ground(drawing):
    table = read(drawing(*HILL))
    assert table.skipped == {"text": 10} and table.used["lines in layer 'CONTOUR'"] == 10
    assert distpu.info(drawing(*HILL))["z_range"] == pytest.approx([100, 145])


def test_ditches_at_zero_cross_the_contours_of_low_ground_but_its_coast_does_not(drawing):
    pytest.importorskip("shapely")
    contours = [polyline([(0, 10 * n), (50, 10 * n)], (38, n), layer="CONTOUR") for n in (1, 2)]
    ditches = [polyline([(x, 5), (x, end)], layer="DITCH") for x, end in ((10, 25), (20, 15), (30, 8))]
    path = drawing(*contours, *ditches, polyline([(0, 0), (50, 0)], layer="COAST"))
    table = read(path)
    assert table.used == {"lines in layer 'CONTOUR'": 2, "lines in layer 'COAST'": 1}
    (reason,) = table.warn_of
    assert "'DITCH'" in reason and table.skipped == {reason: 3} and len(table) == 6
    assert len(read(path, layer="*")) == 12


def test_layers_are_picked_by_name(drawing):
    path = drawing(*HILL, SPOT)
    assert read(path, layer="contour").skipped == {"on another layer": 12}
    assert list(read(path, layer="CON*,A").used) == ["lines in layer 'CONTOUR'", "points in layer 'A'"]
    assert rows(read(path, layer="entities")) == rows(read(path))
    with pytest.raises(InputError, match="'A', 'CONTOUR', 'HOUSES', 'LABELS'"):
        read(path, layer="ROADS")


def test_a_layer_that_is_off_is_read_only_if_named(drawing):
    off = entity("LAYER", (2, "Höhen"), (62, -7))
    path = drawing(SPOT, entity("POINT", (10, (4, 5, 6)), layer="Höhen"), tables=[off], encoding="cp1252")
    table = read(path)
    assert rows(table) == [[1, 2, 3]] and table.warn_of == {"on a layer that is off or frozen"}
    assert rows(read(path, layer="Höhen")) == [[4, 5, 6]]


def test_a_flat_drawing_has_no_heights_unless_its_labels_give_them(drawing):
    labels = [entity("TEXT", (10, (1, 2)), (1, "12.5")), entity("MTEXT", (10, (3, 4)), (1, r"{\H2;14}"))]
    path = drawing(polyline(SQUARE, (5, "11")), entity("TEXT", (10, (0, 0)), (1, "North")), *labels)
    with pytest.raises(InputError, match=r"has no heights.*z='Text'"):
        read(path)
    assert rows(read(path, z="Text")) == [[1, 2, 12.5], [3, 4, 14]]
    assert len(read(path, heights="optional")) == 4


def test_what_is_not_ground_is_counted(drawing):
    others = [entity(kind, (10, (0, 0, 9))) for kind in ("HATCH", "SOLID", "DIMENSION", "3DSOLID")]
    others += [entity("POINT", (10, (0, 0, 9)), (code, 1)) for code in (60, 67)]
    others += [
        entity("POINT", (10, (0, 0, 9)), layer="Defpoints"),
        entity("INSERT", (2, "X"), (10, (0, 0, 9))),
    ]
    table = read(drawing(SPOT, *others, blocks=block("X", flags=4)))
    unread = {"3DSOLID, a kind of entity that is not read", "reference to another drawing, which is not read"}
    assert rows(table) == [[1, 2, 3]] and table.warn_of == unread
    expected = {"hatch or fill": 2, "dimension or other annotation": 2, "invisible": 1, "in paper space": 1}
    assert table.skipped == expected | dict.fromkeys(unread, 1)


QUARTER_CIRCLES = {
    "arc": entity("ARC", (10, (0, 0, 7.1)), (40, 10), (50, 0), (51, 90)),
    "mirrored arc": entity("ARC", (10, (0, 0, -7.1)), (40, 10), (50, 90), (51, 180), (210, (0, 0, -1))),
    "bulge": entity("LWPOLYLINE", (38, 7.1), (10, (0, 10)), (42, -np.tan(np.pi / 8)), (10, (10, 0))),
    "ellipse": entity("ELLIPSE", (10, (0, 0, 7.1)), (11, (10, 0, 0)), (40, 1), (41, 0), (42, np.pi / 2)),
    "spline": entity(
        "SPLINE",
        (71, 2),
        *((40, knot) for knot in (0, 0, 0, 1, 1, 1)),
        *((41, weight) for weight in (1, 0.5**0.5, 1)),
        *((10, (*corner, 7.1)) for corner in SQUARE[1:]),
    ),
}


@pytest.mark.parametrize("kind", QUARTER_CIRCLES)
def test_a_curve_is_stroked_at_its_one_height(drawing, kind):
    table = read(drawing(QUARTER_CIRCLES[kind]))
    assert len(table) > 8 and set(table.values) == {7.1} and (np.diff(table.vertex) == 1).all()
    np.testing.assert_allclose(np.hypot(table.x, table.y), 10)
    np.testing.assert_allclose(
        [table.points.min(axis=0), table.points.max(axis=0)], [[0, 0], [10, 10]], atol=1e-9
    )


def test_a_polyline_takes_its_elevation_and_leaves_out_its_frame(drawing):
    vertices = [entity("VERTEX", (10, (n, n, 0)), (70, flag)) for n, flag in enumerate((8, 16, 8))]
    path = drawing(entity("POLYLINE", (10, (0, 0, 5)), (70, 4)), *vertices, entity("SEQEND"), SPOT)
    table = read(path)
    assert rows(table) == [[0, 0, 5], [2, 2, 5], [1, 2, 3]] and table.row.tolist() == [1, 1, 2]


CORNERS = [(x, y, 1 + x) for x, y in SQUARE]
SURFACES = {
    "3DFACE": [entity("3DFACE", *enumerate(CORNERS, start=10))],
    "polyface mesh": [
        entity("POLYLINE", (70, 64)),
        *(entity("VERTEX", (10, corner), (70, 192)) for corner in CORNERS),
        entity("VERTEX", (10, (0, 0, 0)), (70, 128), (71, 1), (72, -2), (73, 3), (74, 4)),
    ],
    "polygon mesh": [
        entity("POLYLINE", (70, 16), (71, 2), (72, 2)),
        *(entity("VERTEX", (10, CORNERS[number]), (70, 64)) for number in (0, 1, 3, 2)),
    ],
    "MESH": [
        entity(
            "MESH",
            (92, 4),
            *((10, each) for each in CORNERS),
            (93, 5),
            *((90, n) for n in (4, 0, 1, 2, 3)),
            (94, 0),
            (95, 0),
        )
    ],
}


@pytest.mark.parametrize("kind", SURFACES)
def test_a_surface_gives_its_faces_and_not_its_walls(drawing, kind):
    wall = entity("3DFACE", (10, CORNERS[0]), (11, CORNERS[1]), (12, (0, 0, -9)), (13, (0, 0, -9)))
    table = read(drawing(wall, *SURFACES[kind]))
    assert np.array_equal(table.faces, np.array(CORNERS)[[[0, 1, 2], [0, 2, 3]]])
    assert sorted(map(tuple, rows(table))) == sorted(CORNERS) and table.used == {"faces in layer 'A'": 2}
    assert table.skipped == {"face that is vertical or has no area": 1}


def test_a_symbol_is_a_point_and_any_other_block_is_its_contents(drawing):
    blocks = [
        *block("CROSS", entity("LINE", (10, (-1, 0, 0)), (11, (1, 0, 0)))),
        *block("TREE", entity("LINE", (10, (0, 0, 0)), (11, (0, 1, 20)))),
        *block("MAP", entity("LINE", (10, (1, 0, 5)), (11, (2, 0, 6)), layer="0"), base=(1, 0, 0)),
    ]
    table = read(
        drawing(
            entity("INSERT", (2, "CROSS"), (10, (1, 2, 3))),
            entity("INSERT", (2, "TREE"), (10, (4, 5, 6)), (70, 2), (44, 10)),
            entity("INSERT", (2, "MAP"), (10, (100, 100, 10)), (41, 2), (50, 90), layer="B"),
            blocks=blocks,
        )
    )
    assert rows(table) == [[1, 2, 3], [4, 5, 6], [14, 5, 6], [100, 100, 15], [100, 102, 16]]
    assert table.used == {"symbols in layer 'A'": 3, "lines in layer 'B'": 1}


@pytest.mark.parametrize(
    ("code", "crs", "unit"),
    [(2, None, "ft"), (2, "EPSG:2263", "ft"), (6, "EPSG:2263", None), (4, None, None)],
)
def test_the_unit_is_declared_unless_it_is_in_doubt(drawing, code, crs, unit):
    ((_, source),) = open_points(drawing(SPOT, unit=code), ReadOptions(crs=crs)).files
    assert source.z_axis.unit == unit and source.xy_unit == (None if crs else unit)
    assert bool(source.notes or source.warnings) == (unit is None)


def test_a_binary_drawing(tmp_path):
    data = b"AutoCAD Binary DXF\r\n\x1a\0"
    for code, value in tags_of([polyline(SQUARE, (70, 1), (38, 2))]):
        packing = "<h" if code == 70 else "<d"
        data += struct.pack("<h", code) + (
            value.encode() + b"\0" if code < 10 else struct.pack(packing, value)
        )
    (tmp_path / "a.dxf").write_bytes(data)
    assert rows(read(tmp_path / "a.dxf")) == [[*corner, 2] for corner in (*SQUARE, SQUARE[0])]


def test_a_drawing_that_is_cut_or_too_large_is_refused(drawing, monkeypatch):
    path = drawing(*HILL)
    path.write_bytes(path.read_bytes().partition(b"  0\r\nTEXT")[0])
    with pytest.raises(InputError, match="truncated"):
        read(path)
    monkeypatch.setattr(dxf_drawing, "MAX_VERTICES", 20)
    with pytest.raises(InputError, match="limit for its format is 20"):
        read(drawing(*HILL))


def test_breaklines_from_a_drawing_leave_out_what_lies_at_zero(drawing):
    pytest.importorskip("pyogrio")
    with pytest.warns(InputWarning, match="1 line at exactly 0.*left out"):
        lines = open_shape("breaklines", drawing(*HILL), Frame()).shape.geometry()
    assert len(lines.geoms) == 10


@pytest.fixture
def document():
    return pytest.importorskip("ezdxf").new()


def saved(document, folder, format="asc"):
    document.saveas(folder / "b.dxf", fmt=format)
    return folder / "b.dxf"


def add_surveyed_points(document, number_tag, height_tag):
    document.blocks.new("MARK").add_circle((0, 0), 1)
    for number in range(1, 9):
        mark = document.modelspace().add_blockref("MARK", (number, 2 * number))
        mark.add_attrib(number_tag, str(number), (number + 3, 0))
        mark.add_attrib(height_tag, f"{50 + number}.5", (number + 3, 1))
    return [[number, 2 * number, 50.5 + number] for number in range(1, 9)]


def test_the_attribute_that_is_a_height_is_taken_where_its_block_is(document, tmp_path):
    expected = add_surveyed_points(document, "POINT", "ELEV")
    table = read(saved(document, tmp_path), z="Text")
    assert rows(table) == expected and table.skipped["label that is not the height"] == 8


def test_attributes_of_unknown_names_raise_a_question(document, tmp_path):
    expected = add_surveyed_points(document, "A1", "A2")
    path = saved(document, tmp_path)
    with pytest.raises(InputError, match=r"'A1' \(1 to 8\), 'A2' \(51.5 to 58.5\)"):
        read(path, z="Text")
    assert rows(read(path, z="a2")) == expected
    with pytest.raises(InputError, match=r"no such attribute.*'A1', 'A2'"):
        read(path, z="A3")


def test_a_layer_of_point_numbers_is_not_taken_for_heights(document, tmp_path):
    for number in range(1, 9):
        for layer, text in (("NUMBERS", number), ("LEVELS", 50.5 + number)):
            document.modelspace().add_text(str(text), dxfattribs={"layer": layer, "insert": (number, 0)})
    with pytest.raises(InputError, match="'NUMBERS' count from 1 to 8"):
        read(saved(document, tmp_path), z="Text")
    assert read(saved(document, tmp_path), z="Text", layer="LEVELS").values.min() == 51.5


@pytest.mark.parametrize("alignment", ["LEFT", "RIGHT", "MIDDLE_CENTER"])
@pytest.mark.parametrize("format", ["asc", "bin"])
def test_a_label_lies_at_its_anchor(document, tmp_path, alignment, format):
    from ezdxf.enums import TextEntityAlignment

    text = (
        document.modelspace().add_text("12.5").set_placement((10, 20), align=TextEntityAlignment[alignment])
    )
    if alignment != "LEFT":
        text.dxf.insert = (1, 19)  # where its first letter begins, as AutoCAD writes it
    assert rows(read(saved(document, tmp_path, format), z="Text")) == [[10, 20, 12.5]]


def test_a_spline_follows_its_end_tangents(document, tmp_path):
    spline = document.modelspace().add_spline([(0, 0, 5), (50, 0, 5), (100, 0, 5)])
    spline.dxf.start_tangent, spline.dxf.end_tangent = (0, 1, 0), (0, 1, 0)
    table = read(saved(document, tmp_path))
    assert set(table.values) == {5} and table.points[[0, -1]].round(9).tolist() == [[0, 0], [100, 0]]
    curve = np.array(list(spline.flattening(0.001)))
    assert table.y.max() == pytest.approx(curve[:, 1].max(), abs=0.1) and table.y.max() > 5


def test_a_block_that_is_not_used_makes_no_symbol_of_another(document, tmp_path):
    terrain = document.blocks.new("TERRAIN")
    for number in range(1, 4):
        terrain.add_point((number, 0, number))
    document.blocks.new("UNUSED").add_blockref("TERRAIN", (0, 0))
    document.paperspace().add_blockref("TERRAIN", (0, 0))
    document.modelspace().add_blockref("TERRAIN", (10, 0))
    assert rows(read(saved(document, tmp_path))) == [[11, 0, 1], [12, 0, 2], [13, 0, 3]]


def test_heights_where_older_or_smaller_programs_put_them(drawing):
    path = drawing(polyline([(0, 0, 4), (1, 0, 5)]), entity("POINT", (38, 6), (10, (2, 0))))
    assert rows(read(path)) == [[0, 0, 4], [1, 0, 5], [2, 0, 6]]
