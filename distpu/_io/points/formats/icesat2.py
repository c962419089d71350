"""ICESat-2's granules, and subsets of them. `icesat2_products.py` lists each product's heights and flags.

| a granule holds | which becomes |
|---|---|
| up to six beams, or three pairs | a line each; those that `layer` leaves out are counted |
| heights at their fill value | counted as empty |
| the verdict on the whole granule; a turn of the spacecraft | a warning |
| histograms, background rates, corrections, ATL08's photon classes | nothing: they have no heights to grid |

The limit is `MAX_POINTS` rows, noise included, as the header declares them.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distpu._geo.crs import parse_crs
from distpu._geo.units import ZAxis
from distpu._io.points.cleaning import HUGE, NOT_FINITE
from distpu._io.points.files import File
from distpu._io.points.formats import hdf_variables as hdf
from distpu._io.points.formats.batches import ROW, Batch, Reader, open_batches
from distpu._io.points.formats.icesat2_products import (
    DEGRADED,
    ESSENTIAL_FLAGS,
    PRODUCTS,
    Product,
    is_degraded,
)
from distpu._io.points.formats.trajectories import position_in
from distpu._io.points.source import PointSource, check_points
from distpu._options import ReadOptions

_CONFIDENCE = "signal_conf_ph"
_WITH_CYCLES = "ATL11"  # the product that has a height for each cycle at each place
# Heights that a product sets apart, below a beam's group: the group, one of its variables, and the reason.
_SET_APART = (
    ("anom_ssegs", "anom_sseg_lat", "anomalous segment"),
    ("crossing_track_data", "h_corr", "height on a crossing track"),
)
_TOO_LITTLE_OUTPUT = 2  # a granule that fails its assessment for this reason still has good heights
_TURNING = 2  # the spacecraft's orientation, between backward and forward


@dataclass(frozen=True)
class Beam:
    """The group that holds one beam's heights."""

    path: str
    product: str
    position: tuple[str, str]
    height: str
    shape: tuple[int, ...]  # with a second dimension if each place has several heights
    units: dict[str, str | None]  # of each variable that has a value for each row

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def find_beams(root: Any, options: ReadOptions) -> list[Beam]:
    """Give the beams of the first product that the file has. A product is known by its heights' names."""
    groups = list(hdf.groups_in(root))
    names = {name for group in groups for name in group.variables}
    products = [product for product in PRODUCTS.values() if names & _own_heights(product)]
    products.sort(key=lambda product: options.z not in product.heights)
    for product in products:
        beams = [beam for group in groups if (beam := _beam_in(group, product)) is not None]
        if beams:
            return beams
    return []


def _own_heights(product: Product) -> set[str]:
    """Give the names of the product's heights, except those that other products have too."""
    return set(product.heights) - {"dem_h", "h_mean", "surface_h"}


def _beam_in(group: Any, product: Product) -> Beam | None:
    if not re.search(product.group, group.path):
        return None
    position: tuple[str, str] | None = product.position
    if not set(product.position) <= group.variables.keys():
        position = position_in(group, may_be_tables=False)  # some tools rename them
    if position is None or not group[position[0]].ndim:
        return None
    places = group[position[0]].shape
    shapes = [
        (name, child[name].shape)
        for name in product.heights
        for child in hdf.groups_in(group)
        if name in _own_heights(product) and name in child.variables
    ]
    for height, shape in shapes:
        if shape == places or (product.name == _WITH_CYCLES and shape[:1] == places):
            variables = hdf.variables_shaped(group, shape, shape[:1])
            units = {name: getattr(variable, "units", None) for name, variable in variables.items()}
            return Beam(group.path, product.name, position, height, shape, units)
    return None


def _for_each_row(values: np.ndarray, window: hdf.Window) -> np.ndarray:
    """Give a value for each row. A value that a place has once is repeated for each of its heights."""
    return values.ravel().repeat(math.prod(hdf.shape_of(window)[values.ndim :]))


def _highest_confidence(variable: Any, photons: int, window: hdf.Window) -> np.ndarray:
    """Give each photon's highest confidence over the kinds of surface.

    The kinds are the second dimension, but some tools make them the first.
    """
    if variable.shape[0] == photons:
        return hdf.read_codes(variable, window).reshape(*hdf.shape_of(window), -1).max(axis=1)
    return hdf.read_codes(variable, (slice(None), *window)).max(axis=0)


def _pointing(group: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Say whether each segment of ATL03's track is degraded, and count the photons up to each one's end.

    Give None if the file has no such flags. If it has no counts of photons, the counts are a single 0.
    """
    segments = group.parent.groups.get("geolocation") if group.parent is not None else None
    if segments is None or "podppd_flag" not in segments.variables:
        return None
    everything = (slice(None),)
    degraded = is_degraded(hdf.read_codes(segments["podppd_flag"], everything))
    if "segment_ph_cnt" not in segments.variables:
        return degraded, np.zeros(1, np.int64)
    return degraded, np.cumsum(np.ma.filled(segments["segment_ph_cnt"][:], 0), dtype=np.int64)


def _faults(group: Any, beam: Beam, window: hdf.Window, needs_height: bool) -> dict[str, np.ndarray]:
    """Mark the rows that the product's flags rule out, with one mask for each reason."""
    variables = hdf.variables_shaped(group, beam.shape, beam.shape[:1])
    faults = {}
    for check in PRODUCTS[beam.product].checks:
        if not (check.is_for_any_z or needs_height):
            continue
        if check.variable == _CONFIDENCE and _CONFIDENCE in group.variables:
            faults[check.reason] = check.fails(_highest_confidence(group[_CONFIDENCE], beam.size, window))
        elif check.variable in variables:
            variable = variables[check.variable]
            codes = hdf.read_codes(variable, window[: variable.ndim])
            faults[check.reason] = _for_each_row(check.fails(codes), window)
    if (pointing := _pointing(group)) is not None:
        degraded, ends = pointing
        if beam.size in ends[-1:]:  # The segments account for every photon.
            photons = np.arange(window[0].start, window[0].stop)
            faults[f"{DEGRADED}, by podppd_flag"] = degraded[np.searchsorted(ends, photons, side="right")]
    return faults


def _read(file: File, beam: Beam, window: hdf.Window, needs_height: bool) -> Iterator[Batch]:
    with hdf.opened(file) as root:
        group = hdf.group_at(root, beam.path)
        columns = {}
        for name, variable in hdf.variables_shaped(group, beam.shape, beam.shape[:1]).items():
            values = hdf.read_numbers(variable, window[: variable.ndim])
            values[values >= HUGE] = np.nan  # the fill value, which a subset may no longer declare
            columns[name] = _for_each_row(values, window)
        faults = _faults(group, beam, window, needs_height)
    if needs_height:
        faults[NOT_FINITE] = np.isnan(columns[beam.height])
    columns[ROW] = hdf.rows_of(window, beam.shape)
    passes = np.full(len(columns[ROW]), "")
    if beam.product == _WITH_CYCLES:  # each cycle is a pass of its own
        cycle_count = math.prod(beam.shape[1:])
        cycles = (columns[ROW] - 1) % cycle_count + 1
        passes = np.char.add("pass ", cycles.astype(str))
    columns.setdefault(hdf.TRACK, hdf.track_names(file, beam.path, passes))
    what = f"{beam.product} {PRODUCTS[beam.product].rows}"
    name = beam.path.split("/")[1]
    yield hdf.batch_without(columns, faults, f"{what} in {name}" if name else what)


def _first_value(root: Any, group: str, name: str) -> int | None:
    if group not in root.groups or name not in root[group].variables or not root[group][name].size:
        return None
    return int(np.ma.filled(root[group][name][...], 0).flat[0])


def _warnings(root: Any, beams: Sequence[Beam], label: str) -> list[str]:
    warnings = []
    has_failed = _first_value(root, "quality_assessment", "qa_granule_pass_fail") == 1
    if (
        has_failed
        and _first_value(root, "quality_assessment", "qa_granule_fail_reason") != _TOO_LITTLE_OUTPUT
    ):
        warnings.append(f"{label} failed its makers' quality assessment. Compare it with another granule.")
    if _first_value(root, "orbit_info", "sc_orient") == _TURNING:
        warnings.append(f"{label} was measured while the spacecraft turned, so its heights may be poor.")
    for beam in beams:
        group = hdf.group_at(root, beam.path)
        for check in PRODUCTS[beam.product].checks:
            if check.variable in ESSENTIAL_FLAGS and check.variable not in {*beam.units, *group.variables}:
                warnings.append(
                    f"{label} lacks {check.variable}, so noise and bad heights are gridded with the rest. "
                    "Order the subset again with that variable."
                )
        if (pointing := _pointing(group)) is not None:
            degraded, ends = pointing
            if degraded.any() and beam.size not in ends[-1:]:
                warnings.append(
                    f"Part of {label} has a {DEGRADED}, but its photons are used, since segment_ph_cnt "
                    "does not tell which they are. Order the subset again with that variable."
                )
    return list(dict.fromkeys(warnings))


def _count_set_apart(root: Any, beams: Sequence[Beam]) -> dict[str, int]:
    counts = Counter[str]()
    for beam in beams:
        children = hdf.group_at(root, beam.path).groups
        for child, variable, reason in _SET_APART:
            if child in children and variable in children[child].variables:
                counts[reason] += int(children[child][variable].size)
    return dict(counts)


def open_beams(file: File, all_beams: Sequence[Beam], options: ReadOptions) -> PointSource:
    hdf.check_layer([beam.path for beam in all_beams], options.layer, file.label)
    wanted = [beam for beam in all_beams if hdf.is_in_layer(beam.path, options.layer)]
    check_points(sum(beam.size for beam in wanted), file.label)
    first = max(wanted, key=lambda beam: beam.size > 0)  # the first beam that is not empty, if any
    product = PRODUCTS[first.product]
    beams = [beam for beam in wanted if (beam.position, beam.height) == (first.position, first.height)]
    with hdf.opened(file) as root:
        warnings = _warnings(root, beams, file.label)
        set_apart = _count_set_apart(root, beams)

    readers: list[Reader] = [
        partial(_read, file, beam, window, hdf.needs_own_heights(options) or options.z == beam.height)
        for beam in beams
        for window in hdf.windows_of(beam.shape)
    ]
    unlike = "row of a beam that has other variables"
    unread = {
        "row of a beam that was not chosen": sum(beam.size for beam in all_beams if beam not in wanted),
        unlike: sum(beam.size for beam in wanted if beam not in beams),
        **set_apart,
    }
    if readers:
        readers[0] = partial(hdf.counting, readers[0], unread, frozenset({unlike}))
    x, y = first.position
    defaults = {"x": x, "y": y, "z": first.height, "uncertainty": product.uncertainty, "line": hdf.TRACK}
    source = open_batches(readers, file.label, options, defaults, first.units)

    z_axis, is_named_depth = source.z_axis, source.is_named_depth
    if datum := product.heights.get(source.columns.get("z", "")):
        z_axis, is_named_depth = ZAxis("m", "up", datum), False
    is_in_degrees = source.looks_geographic or (source.columns["x"], source.columns["y"]) == product.position
    return replace(
        source,
        crs=parse_crs("EPSG:4326") if is_in_degrees else None,
        z_axis=z_axis,
        is_named_depth=is_named_depth,
        notes=[*source.notes, product.note] if product.note else source.notes,
        warnings=[*source.warnings, *warnings],
    ).taking("layer")
