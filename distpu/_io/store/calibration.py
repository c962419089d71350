"""The calibration: all that a job decides from its whole survey.

Given a calibration, a cell depends only on the points near it. So two jobs that share one agree bit for bit
wherever their points do. Every raster and saved surface stores its own, as JSON. These are its entries. A job
has only those of the stages that it ran.

| entry | holds |
|---|---|
| `made_for` | the coordinate system, what z means, and the options that the other entries depend on |
| `missing_uncertainty` | the standard deviation of the points that have none, where others have one |
| `line_lattice` | the lattice on which the spacing of drawn lines is measured |
| `shore_limit` | which limit of z the shore's level is, if either |
| `shape_lengths` | the points' mean spacing, the survey's size, and the step of the points along a shape |
| `ground_N_cell`, `ground_N_narrowing` | for source N, the cells in which its ground is sought |
| `water_lattice` | the size of the cells in which water is sought |
| `has_channel` | whether patches follow a channel. If not, a later job does not search for one |
| `region` | the box beyond which joined sources are not read, if there is one |
| `weighs_sources` | whether each point is fitted with the variance of its source |
| `compared_sources` | the names of the sources whose seams are settled |
| `sources` | for each joined source, by name: its character, offset, noise, lattice and seams |
| `cells` | the corner from which cells are counted, their size, and the raster's far edges |
| `corner` | the west and the north of the raster, from which the squares of its rounding are counted |
| `averages_cells` | whether the points of crowded cells are averaged |
| `has_small_patches` | whether full cells get small patches |
| `has_stand_ins` | whether the ordinary patches then see only a few of those cells' points |
| `quadtree` | the working coordinates, the side of a usual quad, and the depth at which tracks are averaged |
| `cover` | the method as the cover and the screen use it, and the typical gap |
| `background_offset` | the estimated offset of a background |
| `least_residuals` | for each pass of the screen, the least residual that makes an outlier |
| `large_error` | the size that a tenth of the ordinary leave-one-out errors pass |
| `method` | the method as the pilot settled it |
| `reach` | how far from the points cells are filled, and the radius of the widest gap that is filled |
| `correction` | the lattice of the correction between contours, and its weight |

Distances are in working units, except in the entries above `quadtree` and in `correction`.
"""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

from distpu._errors import check_format

ATTRIBUTE = "distpu_calibration"
CALIBRATION_FORMAT = 1


def _as_json_gives_it(value: Any) -> Any:
    """Pass a value through JSON, so that the job which settles it sees the same as any later one."""
    return json.loads(json.dumps(value, default=lambda number: number.tolist()))


class Calibration:
    """The entries that are settled so far. A job starts with none, unless it is given an earlier job's."""

    def __init__(self, entries: Mapping[str, Any] | None = None) -> None:
        self._entries = copy.deepcopy(dict(entries or {}))
        self.is_given = bool(entries)

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self._entries[name] = _as_json_gives_it(value)

    @property
    def names(self) -> list[str]:
        return list(self._entries)

    def says(self, name: str) -> bool:
        """Tell whether an entry is settled as true."""
        return bool(self._entries.get(name))

    def settle(self, name: str, find: Callable[[], Any]) -> Any:
        """Give an entry. If it is not yet settled, `find` is called for it."""
        if name not in self:
            self[name] = find()
        return self[name]

    def settle_for_source(self, source: str, name: str, found: Any) -> Any:
        """Give an entry of one joined source. If it is not yet settled, it is set to `found`."""
        if name not in self.settle("sources", dict).get(source, {}):
            self.set_for_source(source, name, found)
        return self["sources"][source][name]

    def set_for_source(self, source: str, name: str, value: Any) -> None:
        self.settle("sources", dict).setdefault(source, {})[name] = _as_json_gives_it(value)

    def extends(self, other: Calibration) -> bool:
        """Tell whether this calibration may have grown from the other, by entries that a later job added."""
        return all(
            self._entries.get(name) == other[name]
            for name in ("made_for", "least_residuals")
            if name in other
        )

    def copy(self) -> Calibration:
        """Give a calibration for another job, which may add to it."""
        return Calibration(self._entries)

    def to_text(self) -> str:
        return json.dumps(
            {"format": CALIBRATION_FORMAT} | self._entries, sort_keys=True, separators=(",", ":")
        )

    @classmethod
    def from_text(cls, text: str, label: str) -> Calibration:
        """Read what `to_text` gave. `label` names the raster or the surface in an error."""
        entries = json.loads(text)
        check_format(entries.pop("format"), CALIBRATION_FORMAT, f"The calibration of {label}")
        return cls(entries)

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.to_text().encode()).hexdigest()[:16]
