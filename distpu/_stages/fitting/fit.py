"""The fit stage: fit each patch once, and store it for the blend.

`select.py` has divided the patches into batches, and one task fits each. A batch's record holds all that is
needed to evaluate its patches, including their points, and also the suspects that were found among those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from distpu._io.store.correction import Correction
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._numerics.method import Method
from distpu._numerics.rbf import surface as surfaces
from distpu._numerics.rbf.marks import Marks, no_marks
from distpu._numerics.rbf.patches import STATUSES, Patches
from distpu._numerics.rbf.surface import Fitted
from distpu._numerics.spatial import needs
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover
from distpu._numerics.spatial.gaps import octave_histogram
from distpu._numerics.spatial.windows import blocks_reached, windows
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.sharing import find_guides
from distpu._numerics.tuning.sites import Sites
from distpu._runtime.graph import Round
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.constraints.trends import subtract
from distpu._stages.fitting.select import Selection, reach_of
from distpu._stages.full_cells.stored import SheetSummary
from distpu._stages.indexing.index import Tile, gather
from distpu._stages.planning.cover import Found
from distpu._stages.planning.plan import Plan, Spacing
from distpu._stages.planning.target import Target
from distpu._stages.screening.suspects import list_suspects

FIT = Stage(
    "fit",
    "patches",
    lambda done, total, letters: {"patches_done": done, "patches": total, "_batches": letters},
)


class BatchSummary(TypedDict):
    """What the driver needs to know of one fitted batch."""

    statuses: list[int]  # how many patches have each of `STATUSES`
    suspects: int
    # Records of format 1 have neither of these:
    removed: NotRequired[int]  # the suspects that the surface ignores
    marks: NotRequired[int]
    chunks: list[tuple[int, int]]  # the row and column of each that the batch reaches
    # Histograms of the patches within the data, as rows of a logarithmic bin and a count:
    noise: NotRequired[list[list[int]]]  # by their points' whole noise
    noise_in_std: NotRequired[list[list[int]]]  # by the part of it that was estimated


@dataclass(frozen=True)
class FittedPatches:
    """The fitted patches of a job, in batches."""

    coords: WorkingCoordinates
    method: Method
    batches: list[Record[BatchSummary]]
    refined: float | None = None  # as in `Plan`
    spacing: Spacing | None = None  # as in `Plan`
    sheets: Sequence[SheetSummary] = ()  # of the small patches

    @classmethod
    def of(cls, plan: Plan, batches: list[Record[BatchSummary]]) -> FittedPatches:
        sheets = plan.sheets.summaries if plan.sheets else ()
        return cls(plan.index.coords, plan.method, batches, plan.refined, plan.spacing, sheets)

    @property
    def tables(self) -> list[tuple[Ref, int]]:
        """Give each batch's record and its number of patches."""
        return [(batch.ref, sum(batch.summary["statuses"])) for batch in self.batches]

    @property
    def refs(self) -> list[Ref]:
        return [batch.ref for batch in self.batches]


def load_batch(workspace: Workspace, ref: Ref) -> tuple[Patches, np.ndarray]:
    """Load a batch's patches, and the points, in working coordinates, that their `rows` refer to."""
    arrays = workspace.load(ref, names=[*Patches._fields, "points"])
    points = arrays.pop("points")
    return Patches(**arrays), points


def join_batches(workspace: Workspace, fits: FittedPatches) -> Fitted:
    """Load all the batches of fitted patches, and make one table of them."""
    batches = [load_batch(workspace, ref) for ref in fits.refs]
    # On the sphere, a position has one more working coordinate than the survey has axes.
    coordinates = fits.coords.axes + int(fits.coords.spherical)
    marks = load_marks(workspace, fits.refs, coordinates)
    return surfaces.join(fits.coords, fits.method, batches, marks)


def fit_patches(
    workspace: Workspace,
    coords: WorkingCoordinates,
    method: Method,
    noise: float,
    keeps_outliers: bool,
    correction: Correction | None,
    tile: Tile,
    outliers: list[Ref],
    selected: Ref,
    rows: slice,
    target: Target | None,
    lists_links: bool,
) -> tuple[BatchSummary, Arrays]:
    """Fit one batch: these `rows` of the tile's `selected` patches.

    The arguments from `method` to `correction` are as in `Plan`. `outliers` are those of this tile. With a
    `target`, the summary lists its chunks that the batch reaches. For `lists_links`, see `spatial/needs.py`.
    """
    neighbourhood = gather(workspace, coords, tile)
    cloud = neighbourhood.cloud
    cover = workspace.load_as(Cover, selected, rows)
    support = neighbourhood.support(method, cover)
    values = cloud.values
    if correction is not None:  # the patches fit the points less the correction, and the blend adds it back
        needed = np.unique(support.rows).clip(0, len(values) - 1)
        values = values.copy()
        values[needed] = subtract(correction, workspace, coords, cloud.points[needed], values[needed])
    variance = cloud.variance + noise**2
    sites = Sites.of(cover, support, cloud)._replace(values=values, variance=variance)
    guides = find_guides(neighbourhood, method, cover, variance)
    result = fitting.fit(method, sites, coords.axes, guides)

    screened = [workspace.load_as(Found, ref) for ref in outliers]
    listed = list_suspects(neighbourhood, method, cover, result, screened, keeps_outliers)

    patches, points = _without_unused_points(result.patches, cloud.points)
    summary: BatchSummary = {
        "statuses": np.bincount(patches.status, minlength=len(STATUSES)).tolist(),
        "suspects": len(listed.suspects),
        "removed": listed.removed,
        "marks": len(listed.marks),
        "chunks": [] if target is None else chunks_reached(coords, patches, listed.marks, target),
    }
    summary["noise"], summary["noise_in_std"] = _count_noise(method, patches, cover.inside)
    arrays = {**patches._asdict(), "points": points, **listed.arrays()}
    if lists_links:
        arrays["links"] = needs.links_of(coords, cover, neighbourhood.looks, reach_of(cover))
    return summary, arrays


def _without_unused_points(patches: Patches, points: np.ndarray) -> tuple[Patches, np.ndarray]:
    """Keep only the points that some patch uses, and renumber the patches' `rows` to match."""
    is_used = np.zeros(len(points), bool)
    is_used[patches.rows] = True
    new_rows = np.cumsum(is_used, dtype=np.int32) - 1
    return patches._replace(rows=new_rows[patches.rows]), points[is_used]


def _count_noise(
    method: Method, patches: Patches, is_inside: np.ndarray
) -> tuple[list[list[int]], list[list[int]]]:
    """Give histograms of the whole noise, and of its estimated part, over the patches within the data.

    Both are standard deviations in z's unit. A patch's whole noise is taken to be that of its nearest point.
    """
    counted = patches.take(is_inside & np.isfinite(patches.mean))
    whole = counted.amplitude / method.tuning.std_factor * np.sqrt(counted.noise[counted.first])
    estimated = counted.amplitude * np.sqrt(counted.floor)
    return octave_histogram(whole), octave_histogram(estimated)


def chunks_reached(
    coords: WorkingCoordinates, patches: Patches, marks: np.ndarray, target: Target
) -> list[tuple[int, int]]:
    """List the row and column of every chunk that one of these patches or marks may reach."""
    mark_columns = Marks.from_table(marks)
    mark_radii = np.maximum(mark_columns.radii, target.mark_radius(coords))
    centres = np.vstack([patches.centres, mark_columns.centres])
    radii = np.r_[patches.semi_axes.max(axis=1), mark_radii]
    return blocks_reached(windows(coords, target.grid.x, target.grid.y, centres, radii), target.chunk)


def load_marks(workspace: Workspace, refs: Sequence[Ref], width: int) -> np.ndarray:
    """Load the marks of these batches as one table, in an order that does not depend on the batching.

    `width` is the number of working coordinates.
    """
    tables = [workspace.load(ref, names=["marks"])["marks"] for ref in refs]
    marks = np.vstack([no_marks(width), *tables])
    return marks[np.lexsort(marks.T)]


def fit_round(
    plan: Plan,
    selection: Selection,
    stage: Stage = FIT,
    target: Target | None = None,
    lists_links: bool = False,
) -> Round:
    """Give a task for each batch of the selection. The last two arguments are as for `fit_patches`."""
    tasks = []
    for batch in selection.batches:
        arguments = (
            plan.index.coords,
            plan.method,
            plan.noise,
            plan.keeps_outliers,
            plan.correction,
            plan.index.tiles[batch.tile],
            plan.outliers.get(batch.tile, []),
            selection.tiles[batch.tile],
            slice(batch.first, batch.end),
            target,
            lists_links,
        )
        tasks.append(Task(batch.name, arguments, size=batch.end - batch.first))
    return Round(stage, fit_patches, tasks, is_drawn=stage is FIT)


def fit(
    runner: Runner, plan: Plan, selection: Selection, target: Target | None = None, stage: Stage = FIT
) -> FittedPatches:
    """Fit every batch of the selection. With a `target`, each batch also lists the chunks that it reaches."""
    (records,) = runner.run([fit_round(plan, selection, stage, target)])
    return FittedPatches.of(plan, records)
