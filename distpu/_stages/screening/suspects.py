"""Listing the *suspects* of one fitted batch: the points that the user should look at.

The fit stage calls this for each batch. There are three kinds of suspect:

- *screened*: an outlier that the screen stage took out of the index
- *missed*: a point that its patch passes at a distance far greater than the point's noise
- *unexpected*: a point whose leave-one-out error is far greater than those of the others in its patch

A point of the last two kinds is no suspect if the ground beside it bears it out, as at the edge of a roof.
The first two kinds also leave a *mark* on the surface; see `distpu._numerics.rbf.marks`. Many patches use one
point. So that it is listed only once, it belongs to the patch whose quad holds it, which is its *owner*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._io.store.records import Arrays
from distpu._numerics.cleaning.screening import lies_on_a_line
from distpu._numerics.method import Method
from distpu._numerics.rbf.marks import make_marks, no_marks
from distpu._numerics.spatial.cover import Cover, Neighbourhood
from distpu._numerics.tuning.recording import Result
from distpu._stages.planning.cover import Found

_MISSED_DEVIATIONS = 5  # a point is missed by more than so many standard deviations of its given noise
# A point is unexpected if its score is over so many times the median of its patch, which is about 5 standard
# deviations. A score is a leave-one-out error over its standard deviation.
_UNEXPECTED_SCORE = 8.0
_NO_OWNER = -1
_WITNESSES = 16  # so many nearest points may bear a point out
_SAME_POINT = (
    1e-6  # in sides of the quad; a point that is nearer than this is no witness, but the point itself
)


class Listed(NamedTuple):
    """A batch's suspects, and its marks."""

    suspects: np.ndarray  # rows of the user's coordinates, the value and the residual
    marks: np.ndarray  # as `Marks.as_table` gives them
    codes: np.ndarray  # of each suspect, as the index has it
    is_removed: np.ndarray  # whether the surface ignores each suspect

    @property
    def removed(self) -> int:
        return int(self.is_removed.sum())

    def arrays(self) -> Arrays:
        """Give the arrays under the names that they have in the batch's record."""
        return {
            "suspects": self.suspects,
            "marks": self.marks,
            "suspect_codes": self.codes,
            "suspect_is_removed": self.is_removed,
        }


def list_suspects(
    neighbourhood: Neighbourhood,
    method: Method,
    cover: Cover,
    result: Result,
    screened: list[Found],
    keeps_outliers: bool,
) -> Listed:
    """List the suspects that a batch's patches own, and make their marks.

    `cover` and `result` are the batch's. `screened` are the outliers of its whole tile.
    """
    ill_fitted, is_missed = _find_ill_fitted(neighbourhood, method, cover, result)
    found = Found(*(np.concatenate(columns) for columns in zip(ill_fitted, *screened, strict=True)))
    ill_fitted_count = len(ill_fitted.codes)
    is_screened = np.arange(len(found.codes)) >= ill_fitted_count
    owners = _owners(neighbourhood, method, cover, found.codes)
    is_owned = owners != _NO_OWNER
    is_honoured = found.is_feature | keeps_outliers  # the surface passes through such a point

    is_marked = is_screened.copy()
    is_marked[:ill_fitted_count] = is_missed
    is_marked &= is_owned
    if is_marked.any():
        values = np.where(is_honoured, found.values, np.nan)[is_marked]
        sides = cover.sides[owners[is_marked]]
        marks = make_marks(neighbourhood, found.points[is_marked], values, found.residuals[is_marked], sides)
    else:
        marks = no_marks(neighbourhood.cloud.points.shape[1])

    suspects = np.column_stack([neighbourhood.coords.restore(found.points), found.values, found.residuals])
    is_removed = is_screened & ~is_honoured
    return Listed(suspects[is_owned], marks, found.codes[is_owned], is_removed[is_owned])


def _owners(neighbourhood: Neighbourhood, method: Method, cover: Cover, codes: np.ndarray) -> np.ndarray:
    """Give the row in `cover` of the patch that owns each point, or `_NO_OWNER` if it is in another batch."""
    coords = neighbourhood.coords
    patch = np.searchsorted(cover.codes, codes, side="right") - 1
    is_owner = codes - cover.codes[patch] < coords.code_span(cover.depth[patch])
    if neighbourhood.walls or method.name == "auto":
        # A batch may end between a twin and its patch. Only the patch, at the quad's centre, is an owner.
        quad_centres = coords.place(cover.codes[patch], cover.depth[patch])
        is_owner &= coords.locate(cover.centres[patch]) == coords.locate(quad_centres)
    return np.where(is_owner, patch, _NO_OWNER)


def _find_ill_fitted(
    neighbourhood: Neighbourhood, method: Method, cover: Cover, result: Result
) -> tuple[Found, np.ndarray]:
    """Find the points that their owner misses or does not expect, and say which of them it misses."""
    cloud = neighbourhood.cloud
    patches = result.patches
    least_residual = method.tuning.notable

    # The candidates have a notable leave-one-out error in their owner. Each is a patch and a column of its
    # support, and also an entry in the patches' flat arrays.
    patch, column = np.nonzero(np.abs(result.errors) > least_residual)
    entry = patches.first[patch] + column
    is_owned = _owners(neighbourhood, method, cover, cloud.codes[patches.rows[entry]]) == patch
    patch = patch[is_owned]
    column = column[is_owned]
    entry = entry[is_owned]

    # A smoothing RBF passes each of its points at a distance of the coefficient times the diagonal's noise.
    misses = patches.coefficients[entry] * patches.noise[entry]
    given_noise = np.sqrt(np.abs(cloud.variance[patches.rows[entry]]))  # infinite for an exact point
    is_missed = np.abs(misses) > np.maximum(least_residual, _MISSED_DEVIATIONS * given_noise)

    # Each row of scores is padded with zeros, which sort first. So its median is counted from the end.
    sorted_scores = np.sort(result.scores[patch], axis=1)
    median_column = result.scores.shape[1] - 1 - patches.counts[patch] // 2
    median_score = sorted_scores[np.arange(len(patch)), median_column]
    is_unexpected = result.scores[patch, column] > _UNEXPECTED_SCORE * median_score

    is_measured = np.isfinite(given_noise)  # the points of a shore or a breakline are not in doubt
    doubted = np.flatnonzero((is_missed | is_unexpected) & is_measured)
    all_residuals = result.errors[patch, column].astype(float)
    if method.name == "auto":
        rows = patches.rows[entry[doubted]]
        doubted = doubted[
            ~_is_borne_out(neighbourhood, rows, all_residuals[doubted], cover.sides[patch[doubted]])
        ]
    points = cloud.take(patches.rows[entry[doubted]])
    residuals = all_residuals[doubted]
    is_feature = np.zeros(len(residuals), bool)
    return Found(points.codes, points.points, points.values, residuals, is_feature), is_missed[doubted]


def _is_borne_out(
    neighbourhood: Neighbourhood, rows: np.ndarray, residuals: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Say which of these points of the cloud lie on a real step. `sides` are those of their quads.

    A neighbour agrees with a point if its value lies on the point's side of halfway to the prediction. Those
    that agree must not all lie on one line with the point, since the points of a track share their errors.
    """
    cloud = neighbourhood.cloud
    points = cloud.points[rows]
    nearest, counts, _ = neighbourhood.around(points, sides / 4, _WITNESSES, hollow=_SAME_POINT * sides)
    group = np.column_stack([rows, nearest])  # each point, and then its neighbours
    halfway = cloud.values[rows] - residuals / 2
    agrees = (cloud.values[group] - halfway[:, None]) * residuals[:, None] > 0
    agrees &= np.arange(1 + _WITNESSES) <= counts[:, None]
    offsets = neighbourhood.coords.on_tangent_plane(points, cloud.points[group] - points[:, None])
    return ~lies_on_a_line(offsets[..., 0] + 1j * offsets[..., 1], agrees)
