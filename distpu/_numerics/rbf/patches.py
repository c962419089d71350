"""The table of fitted patches, which the fit stage hands to the blend stage.

With centre c, metric A, points x_i, coefficients a_i and skew λ, a patch is the function

    s(x) = plane(x - c) + (exp(λ k(x)) - 1) / λ,        k(x) = mean + Σ_i a_i φ(|A (x - x_i)|)

held within its limits. Where λ is 0, the second term is k(x) itself. A patch counts in the blend inside the
ellipsoid around c that its semi-axes give. On the sphere, each patch works in its own tangent plane, whose
axes point east and north.
"""

from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import inner
from distpu._numerics.spatial.coordinates import WorkingCoordinates, flatten, tangents

STATUSES = ("ok", "grown", "ill-conditioned", "failed")  # the names of the numbers below
OK = 0
GROWN = 1  # in the paper's methods: less than a third of the patch's points lie inside its ellipsoid
ILL_CONDITIONED = 2  # the diagonal of its kernel matrix had to be raised
FAILED = 3  # even that did not help, so the patch is the plain mean of its values

_ENTRY_FIELDS = ("rows", "coefficients", "noise")


class Patches(NamedTuple):
    """Fitted patches, as arrays with one row for each. The names of the fields are stored.

    Lengths are in working units, along the patch's own axes. Values are in the unit of z.

    The last three arrays have one entry for each point of each patch. Those of patch j are the `counts[j]`
    entries from `first[j]` on.
    """

    centres: np.ndarray  # in working coordinates, of which the sphere has three
    sides: np.ndarray  # of its quad, which a map draws; NaN in a surface that was saved before format 4
    semi_axes: np.ndarray  # (patch, axis): of the ellipsoid in which the patch has a weight
    metric: np.ndarray  # (patch, axis, axis): the matrix A that scales offsets for the kernel
    form: np.ndarray  # (patch, 2): the terrain kernel's rough share and tension; 0 for other kernels
    plane: np.ndarray  # (patch, 1 + axes): its height at the centre, and then its slope along each axis
    skew: np.ndarray  # λ, in the inverse of the unit of z
    mean: np.ndarray  # the constant term; NaN if walls hide every point from the patch
    amplitude: np.ndarray  # the standard deviation that goes with a kernel value of 1
    # (patch, 2): the lowest and the highest value that the patch may give. On contours, these are instead the
    # contour intervals below and above the level of its nearest point.
    limits: np.ndarray
    error: np.ndarray  # the root mean square of its leave-one-out errors; NaN if it failed
    status: np.ndarray  # OK, GROWN, ILL_CONDITIONED or FAILED
    floor: np.ndarray  # the nugget, as a share of amplitude²; the kriging variance is never less
    first: np.ndarray  # its first entry in the arrays below
    counts: np.ndarray  # the number of its points

    rows: np.ndarray  # the row of the point, in the array of points that goes with these patches
    coefficients: np.ndarray  # the point's a_i
    noise: np.ndarray  # what was added to the point's place on the diagonal of the kernel matrix

    def take(self, rows: np.ndarray | slice) -> "Patches":
        """Give some of the patches. The arrays of entries stay whole, so `first` remains valid."""
        patch_fields = [name for name in self._fields if name not in _ENTRY_FIELDS]
        return self._replace(**{name: getattr(self, name)[rows] for name in patch_fields})


def empty_patches(centres: np.ndarray, axes: int, room: np.ndarray) -> Patches:
    """Give patches that are filled with zeros, in which patch j has room for `room[j]` points."""
    count = len(centres)
    entries = int(room.sum())
    return Patches(
        centres=centres,
        sides=np.zeros(count),
        semi_axes=np.zeros((count, axes)),
        metric=np.zeros((count, axes, axes)),
        form=np.zeros((count, 2)),
        plane=np.zeros((count, 1 + axes)),
        skew=np.zeros(count),
        mean=np.zeros(count),
        amplitude=np.zeros(count),
        limits=np.zeros((count, 2)),
        error=np.zeros(count),
        status=np.zeros(count, np.int8),
        floor=np.zeros(count),
        first=np.cumsum(room, dtype=np.int64) - room,
        counts=np.zeros(count, np.int32),
        rows=np.zeros(entries, np.int32),
        coefficients=np.zeros(entries),
        noise=np.zeros(entries, np.float32),
    )


def describe(coords: WorkingCoordinates, patches: Patches) -> dict[str, np.ndarray]:
    """Give the columns of the table of patches that a user sees, in the user's units.

    `shape` holds the shape parameters along the kernel's own axes, which are the eigenvalues of the metric.
    The first of those axes lies `angle` degrees anticlockwise from x. In a rotated metric it is the one with
    the smaller shape parameter, along which the kernel reaches furthest.
    """
    metric = patches.metric / coords.unit
    shape = np.diagonal(metric, axis1=1, axis2=2).copy()
    angle = np.zeros(len(metric))
    if coords.axes == 2:
        # The eigenvalues of [[p, q], [q, r]] are (p + r) / 2 ∓ hypot((r - p) / 2, q).
        off_diagonal = metric[:, 0, 1]
        half_difference = (shape[:, 1] - shape[:, 0]) / 2
        from_mean = np.hypot(half_difference, off_diagonal)[:, None] * (-1, 1)
        eigenvalues = shape.mean(axis=1, keepdims=True) + from_mean
        is_rotated = off_diagonal != 0
        angle[is_rotated] = np.degrees(np.arctan2(-off_diagonal, half_difference) / 2)[is_rotated]
        shape[is_rotated] = eigenvalues[is_rotated]
    return {
        "centre": coords.restore(patches.centres),
        "side": (patches.sides * coords.unit).astype(np.float32),
        "semi_axes": (patches.semi_axes * coords.unit).astype(np.float32),
        "shape": shape.astype(np.float32),
        "angle": angle.astype(np.float32),
        "point_count": patches.counts.copy(),
        "loocv_error": patches.error.astype(np.float32),
        "status": patches.status.copy(),
    }


@inner
def offsets_from_centre(
    centres: np.ndarray, patch: int, axes: int, points: np.ndarray, rows: np.ndarray, offsets: np.ndarray
) -> None:
    """Write the offset of each `points[rows[i]]` from a patch's centre to `offsets[:, i]`.

    On the sphere, points have three coordinates and `axes` is 2. The offsets are then east and north in the
    patch's equal-area tangent plane.
    """
    if axes == centres.shape[1] == 2:  # a plane is the usual case, so it has a faster loop of its own
        centre_x, centre_y = centres[patch, 0], centres[patch, 1]
        for i in range(len(rows)):
            row = np.uint64(rows[i])  # unsigned, so that Numba does not test for a negative index
            offsets[0, i], offsets[1, i] = points[row, 0] - centre_x, points[row, 1] - centre_y
        return
    if axes == centres.shape[1]:
        for axis in range(axes):
            for i in range(len(rows)):
                offsets[axis, i] = points[rows[i], axis] - centres[patch, axis]
        return
    basis = tangents(centres, patch)
    for i in range(len(rows)):
        x = points[rows[i], 0] - centres[patch, 0]
        y = points[rows[i], 1] - centres[patch, 1]
        z = points[rows[i], 2] - centres[patch, 2]
        offsets[0, i], offsets[1, i], _ = flatten(basis, x, y, z)
