"""The nodes of a square lattice that lie in a corridor or near it.

A river is long and thin, so only those nodes are listed, by the keys of `binning.py` in rising order. Each
lies at the centre of its cell.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from distpu._numerics.ranges import ranges
from distpu._numerics.spatial.binning import Binning

ROW = 1 << 32  # the step between the keys of two rows
_BESIDE = np.array([1, -1, ROW, -ROW])
_TOLERANCE = 1e-5  # of a residual, as a share of the first


class Nodes(NamedTuple):
    cells: Binning
    keys: np.ndarray

    @classmethod
    def within(cls, rings: list[np.ndarray], cells: Binning) -> Nodes:
        """List the nodes that closed rings enclose."""
        edges = np.vstack([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
        edges = (edges - (cells.west, cells.north)) / (cells.dx, -cells.dy) - 0.5
        first_rows, end_rows = np.ceil(np.sort(edges[..., 1], axis=1)).astype(np.int64).T
        rows = ranges(first_rows, end_rows - first_rows)
        start, end = edges.repeat(end_rows - first_rows, axis=0).transpose(1, 2, 0)
        crossings = start[0] + (rows - start[1]) * (end[0] - start[0]) / (end[1] - start[1])
        origin = cells.keys(np.array([[cells.west + cells.dx / 2, cells.north - cells.dy / 2]]))[0]
        keys = np.sort(origin + rows * ROW + np.ceil(crossings).astype(np.int64))
        return cls(cells, ranges(keys[::2], keys[1::2] - keys[::2]))

    @property
    def places(self) -> np.ndarray:
        return self.cells.corners(self.keys) + np.array([self.cells.dx, -self.cells.dy]) / 2

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Give the number of the node with each key, or -1."""
        numbers = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[numbers] == keys, numbers, -1)

    def widened(self, cells: int) -> Nodes:
        """Add the nodes within about so many cells."""
        layers = [self.keys[:0], self.keys]
        for layer in range(cells):
            steps = np.r_[_BESIDE, ROW + 1, ROW - 1, 1 - ROW, -1 - ROW] if layer % 2 else _BESIDE
            reached = np.unique(
                np.concatenate([np.setdiff1d(layers[-1] + step, layers[-1], True) for step in steps])
            )
            layers.append(np.setdiff1d(reached, np.concatenate(layers[-3:]), assume_unique=True))
        return self._replace(keys=np.unique(np.concatenate(layers)))

    def laplacian(self) -> Any:
        """Give the matrix that sums each node's differences from its neighbours."""
        from scipy.sparse import csr_matrix, diags

        others = self.find(self.keys[:, None] + _BESIDE)
        own, side = np.nonzero(others >= 0)
        links = csr_matrix((np.ones(len(own)), (own, others[own, side])), (len(self.keys),) * 2)
        return (diags(np.bincount(own, minlength=len(self.keys)).astype(float)) - links).tocsr()

    def sample(self, field: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Interpolate the rows of a field bilinearly. The result is NaN at a place with no node around it."""
        half = np.array([self.cells.dx, -self.cells.dy]) / 2
        keys = self.cells.keys(places - half)
        across, down = ((places - half - self.cells.corners(keys)) / (2 * half)).clip(0, 1).T
        corners = self.find(keys[:, None] + np.array([0, 1, ROW, ROW + 1]))
        weights = np.column_stack(
            [(1 - across) * (1 - down), across * (1 - down), (1 - across) * down, across * down]
        )
        weights *= corners >= 0
        with np.errstate(invalid="ignore"):
            return np.asarray(np.einsum("pc,pcf->pf", weights, field[corners]) / weights.sum(axis=1)[:, None])


def relaxed(
    laplacian: Any, length: float, target: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """Give the field f that minimises Σ weights (f - target)² + length² Σ |∇f|². The length is in cells.

    It uses conjugate gradients. SciPy's solver is not used, because it adds up with BLAS, whose rounding
    depends on the number of threads. A cluster would then give another bed than a laptop.
    """
    from scipy.sparse import diags

    matrix = length**2 * laplacian + diags(weights * np.ones(len(target)))
    diagonal = matrix.diagonal()
    field = np.array(target, float)
    residual = -(length**2) * (laplacian @ field)
    direction = residual / diagonal
    size = first_size = np.sum(residual * direction)
    while size > _TOLERANCE**2 * first_size:
        pushed = matrix @ direction
        step = size / np.sum(direction * pushed)
        field += step * direction
        residual -= step * pushed
        scaled = residual / diagonal
        size, last_size = np.sum(residual * scaled), size
        direction = scaled + size / last_size * direction
    return field
