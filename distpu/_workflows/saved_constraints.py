"""What a saved surface keeps beside its patches, and how the surface is evaluated with that.

Besides the patches, a surface may have walls (breaklines and barriers), a shore, a background raster, the
faces of a TIN, a river's bed, the footprints of its sources, and a learned correction between contours. One
of format 3 may also have a bridge. During a job these constraints are records in the working folder. Here
they are plain arrays, which fit into one file.
"""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.shapes import Shape
from distpu._io.rasters.sampler import RasterSampler
from distpu._io.store.bridge import BRIDGE_ARRAYS, StoredBridge, load_bridge
from distpu._io.store.correction import BED_PREFIX, CORRECTION_PREFIX, Bed, Correction, Tiles
from distpu._io.store.faces import Tin, keep_faces
from distpu._io.store.footprints import FOOTPRINT_PREFIX, Footprint, Footprints, raise_std, sources_at
from distpu._io.store.records import Arrays
from distpu._io.store.shapes import StoredWalls, Water
from distpu._io.store.workspace import InMemory, Workspace, unwrap
from distpu._numerics.rbf.surface import Evaluated, Fitted, evaluate
from distpu._numerics.spatial.binning import Binning
from distpu._stages.blending.context import Constraints
from distpu._stages.constraints.background import Background, limits_of
from distpu._stages.constraints.trends import Places, add_back, add_correction, lay_bed

_MEMORY = Workspace(None)


@dataclass(frozen=True, eq=False)
class SavedConstraints:
    """A surface's constraints in the form in which they are saved. The keys are part of the file format."""

    crs: Any = None
    about: dict[str, Any] = field(default_factory=dict)  # small facts, which go into the file's header
    arrays: Arrays = field(default_factory=dict)  # any of those named in `CONSTRAINT_ARRAYS`

    @classmethod
    def of(
        cls,
        workspace: Workspace,
        constraints: Constraints,
        shore: Shape | None,
        extent: tuple[float, ...],
        crs: Any,
    ) -> SavedConstraints:
        """Gather a job's constraints from its records. Of a background, the part around `extent` is kept."""
        about: dict[str, Any] = {}
        arrays = {}
        if constraints.walls:
            segments = [workspace.load(ref)["segments"] for ref in constraints.walls.refs]
            arrays["segments"] = np.concatenate(segments)
            about["sketch"] = constraints.sketch
        if shore:
            arrays["shore"] = np.frombuffer(shore.wkb, np.uint8)
            about["shore_z"] = float(constraints.shore_z)
        if constraints.background:
            raster = unwrap(constraints.background.raster).in_memory(extent).raster
            arrays["background"] = raster.values
            about["grid"] = raster.grid.to_json()
            about["backdrop"] = constraints.background[1:]  # all its fields but the raster
        if constraints.tin:
            faces = [workspace.load(ref)["faces"] for ref, _, _ in constraints.tin.records]
            beyond = [workspace.load(ref, names=["points"])["points"] for ref in constraints.tin.beyond]
            arrays["faces"] = np.concatenate(faces)
            arrays["beyond"] = np.vstack([np.empty((0, 2)), *beyond])
            about["radius"] = constraints.tin.radius
        for name, prefix in (("correction", CORRECTION_PREFIX), ("bed", BED_PREFIX)):
            if trend := getattr(constraints, name):
                grid, tiles = trend.grid, trend.tiles
                about[name] = {"grid": grid.to_json(), "side": tiles.side, "tiles": list(tiles.refs)}
                for (row, column), ref in tiles.refs.items():
                    arrays[f"{prefix}{row}_{column}"] = workspace.load(ref)["nodes"]
        if constraints.bed:
            about["bed"] |= {"reach": constraints.bed.reach, "is_alone": constraints.bed.is_alone}
        for place, footprint in enumerate(constraints.footprints.ranked if constraints.footprints else ()):
            facts = footprint._asdict() | {"refs": len(footprint.refs), "boxes": footprint.boxes.tolist()}
            about.setdefault("footprints", []).append(facts)
            for number, ref in enumerate(footprint.refs):
                for name, array in workspace.load(ref).items():
                    arrays[f"{FOOTPRINT_PREFIX}{place}_{number}_{name}"] = array.copy()
        return cls(crs, about, arrays)

    @property
    def fingerprint(self) -> str:
        """A digest that tells these constraints from any others. It is empty if there are none."""
        if not self.arrays:
            return ""
        parts = [json.dumps(self.about).encode(), *(array.tobytes() for array in self.arrays.values())]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def stored_in(self, workspace: Workspace) -> Constraints:
        """Turn the arrays back into records, as a job has them. This is the reverse of `of`."""
        constraints = Constraints(shore_z=self.about.get("shore_z", 0.0), sketch=self.about.get("sketch", ()))
        if "segments" in self.arrays:
            constraints = constraints._replace(walls=StoredWalls.keep(workspace, self.arrays["segments"]))
        if "shore" in self.arrays:
            shore = Shape("shore", self.arrays["shore"].tobytes())
            is_geographic = bool(self.crs and self.crs.is_geographic)
            constraints = constraints._replace(water=Water.keep(workspace, shore, is_geographic))
        if "background" in self.arrays:
            grid = Grid.from_json(self.about["grid"])
            raster = RasterSampler.of_values(self.arrays["background"], grid, self.crs)
            background = Background(InMemory(raster), *self.about["backdrop"])
            constraints = constraints._replace(background=background)
        if "faces" in self.arrays:
            constraints = constraints._replace(tin=self._store_tin(workspace))
        if "bridge" in self.about:
            arrays = {name: self.arrays[name] for name in BRIDGE_ARRAYS}
            bridge = StoredBridge.of(workspace.keep("bridge", {}, arrays).ref, self.about["bridge"])
            constraints = constraints._replace(bridge=bridge)
        if "correction" in self.about:
            correction = Correction(*self._store_tiles(workspace, "correction", CORRECTION_PREFIX))
            constraints = constraints._replace(correction=correction)
        if "bed" in self.about:
            about = self.about["bed"]
            bed = Bed(*self._store_tiles(workspace, "bed", BED_PREFIX), about["reach"], about["is_alone"])
            constraints = constraints._replace(bed=bed)
        if "footprints" in self.about:
            constraints = constraints._replace(footprints=self._store_footprints(workspace))
        return constraints

    def _store_footprints(self, workspace: Workspace) -> Footprints:
        records: defaultdict[str, Arrays] = defaultdict(dict)
        for key, array in self.arrays.items():
            if key.startswith(FOOTPRINT_PREFIX):
                record, _, name = key.rpartition("_")
                records[record][name] = array
        footprints = []
        for place, facts in enumerate(self.about["footprints"]):
            names = [f"{FOOTPRINT_PREFIX}{place}_{number}" for number in range(facts["refs"])]
            stored = {
                "refs": [workspace.keep(name, {}, records[name]).ref for name in names],
                "boxes": np.array(facts["boxes"]),
                "cells": facts["cells"] and Binning(*facts["cells"]),
            }
            footprints.append(Footprint(**facts | stored))
        return Footprints(footprints)

    def _store_tin(self, workspace: Workspace) -> Tin:
        radius = self.about["radius"]  # of the sphere; None unless the coordinates are degrees
        records = keep_faces(workspace, "faces", self.arrays["faces"], geographic=radius is not None)
        beyond = self.arrays["beyond"]  # the points that lie outside the faces
        refs = [workspace.keep("beyond", {}, {"points": beyond}).ref] if len(beyond) else []
        return Tin(records, radius, refs)

    def _store_tiles(self, workspace: Workspace, trend: str, prefix: str) -> tuple[Grid, Tiles]:
        about = self.about[trend]
        refs = {}
        for row, column in about["tiles"]:
            name = f"{prefix}{row}_{column}"
            refs[row, column] = workspace.keep(name, {}, {"nodes": self.arrays[name]}).ref
        return Grid.from_json(about["grid"]), Tiles(about["side"], refs)

    @cached_property
    def _constraints(self) -> Constraints:
        return self.stored_in(_MEMORY)

    def evaluate(
        self, fitted: Fitted, points: np.ndarray, std: bool, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The surface's value, standard deviation and gradient at each point, all in the user's units.

        `std` and `gradient` say whether those two are wanted. The patches are evaluated first. The background
        is then added back, a TIN's faces overrule both, and whatever lies outside a shore is made empty.
        """
        constraints = self._constraints
        coords = fitted.coords
        positions = coords.embed(points)
        surface = self._evaluate_patches(fitted, positions, std, gradient)
        background = constraints.background
        if background:
            places = _with_distances(fitted, positions)
            add_back(background, _MEMORY, coords, background.limits, places, surface, np.arange(len(points)))
        values, deviations, slopes = surface
        if gradient:
            slopes = coords.restore_gradient(points, slopes)
        if constraints.bed:
            limits = limits_of(fitted.method, background)
            lay_bed(constraints.bed, _MEMORY, coords, limits, points, (values, deviations, slopes))

        tin = constraints.tin
        if tin:
            on_faces, face_slopes = tin.at(_MEMORY, points)
            is_overruled = np.isfinite(on_faces)
            if not (tin.beyond or background or constraints.water):
                is_overruled[:] = True  # nothing is known outside the faces, so the surface is empty there
            values[is_overruled] = np.clip(on_faces[is_overruled], *limits_of(fitted.method, background))
            deviations[is_overruled] = np.where(np.isfinite(on_faces[is_overruled]), 0.0, np.nan)
            if gradient:
                slopes[is_overruled] = face_slopes[is_overruled]

        footprints = constraints.footprints.ranked if constraints.footprints else ()
        if std and any(footprint.least_std for footprint in footprints):
            raise_std(footprints, sources_at(_MEMORY, footprints, points), deviations)

        if constraints.water:
            is_ashore = ~constraints.water.holds(_MEMORY, points)
            values[is_ashore] = np.nan
            deviations[is_ashore] = np.nan
            if gradient:
                slopes[is_ashore] = np.nan
        return values, deviations, slopes

    def _evaluate_patches(
        self, fitted: Fitted, positions: np.ndarray, std: bool, gradient: bool
    ) -> Evaluated:
        """Blend the patches in working coordinates, with the walls, the bridge and the learned correction."""
        constraints = self._constraints
        find_walls = None
        if constraints.walls:
            find_walls = constraints.walls.finder(_MEMORY, fitted.coords)
        correct = None
        if constraints.correction:
            limits = fitted.method.z_min, fitted.method.z_max
            correct = partial(add_correction, constraints.correction, _MEMORY, fitted.coords, limits)
        bridge = load_bridge(_MEMORY, constraints.bridge)
        return evaluate(fitted, positions, std, gradient, find_walls, bridge, correct)


def _with_distances(fitted: Fitted, positions: np.ndarray) -> Places:
    """Give the positions with their distances from the surface's nearest point, and the gradient of those."""
    from scipy.spatial import KDTree

    distances, nearest = KDTree(fitted.points).query(positions)
    outward = (positions - fitted.points[nearest]) / (distances[:, None] + np.finfo(float).tiny)
    return Places(positions, distances, outward)
