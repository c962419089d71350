"""The options that say how the input is read and cleaned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from distpu._options.kinds import (
    FITTERS,
    READERS,
    Group,
    as_crs,
    as_encoding,
    as_length_unit,
    as_marker,
    declare,
    one_of,
    requiring,
)

if TYPE_CHECKING:
    from pyproj import CRS
Column = str | int | None
FIND = "find"  # as the value of `classes`


@dataclass(frozen=True, eq=False)
class ReadOptions(Group):
    """How the input is read, and what its numbers mean."""

    TITLE = "input"

    x: Column = declare(
        f"{READERS} ground",
        "COL",
        "the column of x or longitude: its name, or its position counted from 1",
        python_type="str or int",
    )
    y: Column = declare(
        f"{READERS} ground",
        "COL",
        "the column of y or latitude: its name, or its position counted from 1",
        python_type="str or int",
    )
    z: Column = declare(
        f"{READERS} fill ground",
        "COL",
        "the column of the values: its name, or its position counted from 1. For a raster, give the band "
        "or the variable",
        python_type="str or int",
    )
    uncertainty: Column = declare(
        FITTERS,
        "COL",
        "the column of each point's standard deviation. It is in the unit of z, unless the column names "
        "another unit",
        python_type="str or int",
    )
    line: Column = declare(
        FITTERS,
        "COL",
        "the column that says which survey line each point is on. Levelling corrects each line, and "
        "validation holds out whole lines",
        python_type="str or int",
    )
    level: bool = declare(
        FITTERS,
        None,
        "shift, tilt or bend each survey line, so that the lines agree where they cross",
        default=False,
        stored=bool,
    )
    level_by: str = declare(
        FITTERS,
        "HOW",
        "the most that levelling may do to a line. With offset it is only shifted, with drift it is also "
        "tilted, and with wander it is also bent. The default, auto, bends lines only if the crossings "
        "need that",
        default="auto",
        check=one_of("auto", "offset", "drift", "wander"),
    )
    crs: CRS | None = declare(
        f"{READERS} fill ground",
        "C",
        "the input's coordinate system, such as EPSG:4326",
        python_type="str, int or pyproj.CRS",
        check=as_crs,
        stored=lambda crs: crs.to_string(),
    )
    unit: str | None = declare(
        f"{READERS} fill volume ground",
        "U",
        "the unit of z, such as m or ft. Give it if the file does not say",
        python_type="str",
        check=as_length_unit,
    )
    positive: str | None = declare(
        f"{READERS} fill volume ground",
        "WAY",
        "the direction in which z grows: up for heights, or down for depths. Give it if the file does not "
        "say",
        check=one_of("up", "down"),
    )
    nodata: float | None = declare(
        f"{READERS} fill volume ground",
        "Z",
        "a value of z that means missing",
        python_type="float",
        flag_type=float,
        check=as_marker,
    )
    classes: str | int | Sequence[int | str] | None = declare(
        READERS,
        "LIST",
        "the lidar classes to use: codes such as 2,9, or the word ground or all. The default is ground. With "
        "find, the ground is found in any points or surface model",
        python_type="str, int or sequence of int",
    )
    returns: str | None = declare(
        READERS,
        "WHICH",
        "the lidar returns to use: first or last. By default all are used",
        check=one_of("first", "last"),
    )
    product: str = declare(
        "grid",
        "WHICH",
        "what to make of a point cloud. The default, dtm, is the ground. With dsm it is the top of "
        "everything, and with chm the height of that above the ground",
        default="dtm",
        check=one_of("dtm", "dsm", "chm"),
    )
    layer: Column = declare(
        READERS, "NAME", "the sheet, layer or zip member to read", python_type="str or int"
    )
    encoding: str | None = declare(
        READERS,
        "E",
        "a text file's encoding, such as cp1252. By default it is detected",
        python_type="str",
        check=as_encoding,
    )
    bad_lines: str = declare(
        READERS,
        "WHAT",
        "what to do at a line of text that cannot be read: stop, which is the default, or skip",
        default="stop",
        check=one_of("stop", "skip"),
    )
    decimal: str | None = declare(
        READERS,
        "MARK",
        "a text file's decimal mark: a point or a comma. By default it is detected",
        python_type="{'.', ','}",
        check=requiring(lambda mark: mark in (".", ","), "a decimal mark: '.' or ','"),
    )
    by: Column = declare(
        "sample",
        "COL",
        "a column of the table, such as land cover. The errors are also given for each of its values",
        python_type="str or int",
    )
    # The user cannot give this. The command `sample` sets it, since its table may have places but no heights.
    heights: str = declare(
        "",
        None,
        "whether a table's heights are required, optional or ignored",
        python_type="str",
        default="required",
    )

    @property
    def finds_ground(self) -> bool:
        return isinstance(self.classes, str) and self.classes.strip().lower() == FIND
