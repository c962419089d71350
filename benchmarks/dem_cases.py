"""Cases that are made by surveying a DEM, which is then the truth.

Each maker takes a DEM's heights, with NaN for no data, and a random generator. It works on a window in the
middle of the DEM. All distances are in cells: x counts the window's columns, and y its rows.
CASES.md describes each kind of case.
"""

from collections.abc import Callable

import contourpy
import numpy as np
from cases import Case, choose_queries, hold_out
from numpy.random import Generator
from scipy import ndimage

WITHIN, EDGE, BEYOND = "within the best source", "at its edge", "beyond"


class Ground:
    """A window of up to `side` by `side` cells in the middle of a DEM."""

    def __init__(self, dem: np.ndarray, side: int) -> None:
        top, left = (max(cells - side, 0) // 2 for cells in dem.shape)
        self.heights = dem[top : top + side, left : left + side].astype(float)
        self.corner = np.array(self.heights.shape[::-1]) - 1.0  # x and y of the last cell
        row, column = np.nonzero(np.isfinite(self.heights))
        self.cells = np.column_stack([column, row]).astype(float)  # (n, 2): those that have a height
        self.values = self.heights[row, column]
        # The unit of noise and other faults: how much heights differ over three cells.
        self.roughness = float(np.nanstd(self.heights[3:] - self.heights[:-3]))

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Say which points lie in the window, between cells that have heights."""
        return np.isfinite(ndimage.map_coordinates(self.heights, points.T[::-1], order=1, cval=np.nan))

    def heights_at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate the heights between the cells, by a cubic spline."""
        voids = np.isnan(self.heights)
        nearest = ndimage.distance_transform_edt(voids, return_distances=False, return_indices=True)
        return ndimage.map_coordinates(self.heights[tuple(nearest)], points.T[::-1], order=3, mode="nearest")

    def random_points(self, per_cell: float, random: Generator) -> np.ndarray:
        """Scatter points evenly at random, anywhere between the cells."""
        points = random.uniform(0, self.corner, (round(per_cell * self.heights.size), 2))
        return points[self.covers(points)]

    def parallel_lines(self, degrees: float, apart: float) -> tuple[np.ndarray, np.ndarray]:
        """Lay straight lines over the window, with points one cell apart along each.

        Gives the points, in order along each line, and the number of each point's line.
        """
        reach = np.hypot(*self.corner) / 2
        along, across = np.meshgrid(np.arange(-reach, reach), np.arange(-reach, reach, apart))
        points = _turn(np.column_stack([along.ravel(), across.ravel()]), degrees) + self.corner / 2
        line = np.indices(along.shape)[0].ravel()
        covered = self.covers(points)
        return points[covered], line[covered]

    def case_of(self, points: np.ndarray, values: np.ndarray, random: Generator) -> Case:
        """Make a case of a survey whose points lie between the cells. It is scored at cells."""
        asked = choose_queries(points, self.cells, random)
        return Case(points, values, self.cells[asked], self.values[asked])


def _turn(points: np.ndarray, degrees: float) -> np.ndarray:
    """Rotate points about the origin."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return points @ np.array([[cosine, sine], [-sine, cosine]])


def _beyond_blob(points: np.ndarray, centre: np.ndarray, radius: float, phase: float) -> np.ndarray:
    """Give how far each point lies outside a four-lobed blob, along its radius. Inside it is negative."""
    x, y = (points - centre).T
    return np.hypot(x, y) - radius * (1 + 0.12 * np.sin(4 * np.arctan2(y, x) + phase))


# Cells of the DEM as known points


def scatter(dem: np.ndarray, random: Generator) -> Case:
    """Keep a random 4% of the cells."""
    ground = Ground(dem, 400)
    return hold_out(ground.cells, ground.values, random.random(len(ground.cells)) > 0.04, random)


def tracks(dem: np.ndarray, random: Generator) -> Case:
    """Keep every second cell along slanting tracks, which are 9 rows apart."""
    ground = Ground(dem, 400)
    column, row = ground.cells.T
    on_track = ((row + column // 3) % 9 == 0) & (column % 2 == 0)
    return hold_out(ground.cells, ground.values, ~on_track, random)


def voids(dem: np.ndarray, random: Generator) -> Case:
    """Cut a round void, of 4 to 13 cells in radius, from the middle of each square of 32 cells."""
    ground = Ground(dem, 192)
    square, within = np.divmod(ground.cells.astype(int), 32)
    radii = random.uniform(4, 13, square.max(axis=0) + 1)
    in_void = np.hypot(*(within - 16).T) < radii[tuple(square.T)]
    return hold_out(ground.cells, ground.values, in_void, random)


def wide_holes(dem: np.ndarray, random: Generator) -> Case:
    """Cut a hole from each quarter of the window. A hole is 25% to 40% as wide as the window."""
    ground = Ground(dem, 320)
    in_hole = np.zeros(len(ground.cells), bool)
    for centre in np.array([[1, 1], [1, 3], [3, 1], [3, 3]]) / 4 * ground.corner:
        radius = random.uniform(0.125, 0.2) * ground.corner.min()
        in_hole |= _beyond_blob(ground.cells, centre, radius, random.uniform(0, 2 * np.pi)) < 0
    return hold_out(ground.cells, ground.values, in_hole, random)


def far_apart_tracks(dem: np.ndarray, random: Generator) -> Case:
    """Keep the cells along 25 straight tracks, each through a random place in a random direction."""
    ground = Ground(dem, 320)
    on_track = np.zeros(len(ground.cells), bool)
    for _ in range(25):
        across = _turn(ground.cells - random.uniform(0, ground.corner), random.uniform(0, 180))[:, 1]
        on_track |= np.abs(across) < 0.5
    return hold_out(ground.cells, ground.values, ~on_track, random)


# The faults of field data


def noise(dem: np.ndarray, random: Generator) -> Case:
    """Scatter points densely, and add noise of a third of the roughness. The peers get the noise too."""
    ground = Ground(dem, 300)
    points = ground.random_points(0.45, random)
    values = ground.heights_at(points) + random.normal(0, ground.roughness / 3, len(points))
    return ground.case_of(points, values, random)


def _line_survey(ground: Ground, random: Generator) -> tuple[Case, np.ndarray]:
    """Survey lines 7 cells apart, and tie lines 50 apart. Gives the case and each point's line."""
    main_points, main_line = ground.parallel_lines(degrees=20, apart=7)
    tie_points, tie_line = ground.parallel_lines(degrees=110, apart=50)
    points = np.vstack([main_points, tie_points])
    points += random.normal(0, 0.1, points.shape)  # no real line is exactly straight
    line = np.concatenate([main_line, main_line.max() + 1 + tie_line])
    return ground.case_of(points, ground.heights_at(points), random), line


def spikes(dem: np.ndarray, random: Generator) -> Case:
    """Spoil 1.5% of a line survey, in runs of one to five points, by 8 to 30 times the roughness."""
    ground = Ground(dem, 300)
    case, _ = _line_survey(ground, random)
    faults = np.zeros(len(case.points))
    for first in random.integers(len(faults), size=len(faults) // 200):
        length = random.integers(1, 6)
        faults[first : first + length] = random.choice([-1, 1]) * random.uniform(8, 30) * ground.roughness
    return case._replace(faults=faults)


def offsets(dem: np.ndarray, random: Generator) -> Case:
    """Give each line of a survey its own offset and its own drift."""
    ground = Ground(dem, 300)
    case, line = _line_survey(ground, random)
    faults = np.zeros(len(line))
    for number in np.unique(line):
        on_line = line == number
        offset = random.normal(0, ground.roughness)
        drift = random.normal(0, ground.roughness / 2)  # from the middle of the line to its end
        faults[on_line] = offset + np.linspace(-drift, drift, on_line.sum())
    # No method could find an offset that all the lines share.
    return case._replace(faults=faults - faults.mean(), line=line)


# Contours


def _trace_contours(ground: Ground, apart: float) -> list[tuple[float, np.ndarray]]:
    """Give the level and the vertices of each contour. On the mean slope they are `apart` cells apart."""
    mean_slope = np.nanmean(np.hypot(*np.gradient(ground.heights)))
    interval = min(apart * mean_slope, np.ptp(ground.values) / 6)
    levels = np.arange(ground.values.min() + interval / 2, ground.values.max(), interval)
    tracer = contourpy.contour_generator(z=np.ma.masked_invalid(ground.heights))
    return [(level, vertices) for level in levels for vertices in tracer.lines(level)]


def _digitise(vertices: np.ndarray, step: float) -> np.ndarray:
    """Give points at equal steps along a line."""
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(vertices, axis=0).T))])
    steps = np.arange(step / 2, along[-1], step)
    return np.column_stack([np.interp(steps, along, coordinate) for coordinate in vertices.T])


def _contour_case(ground: Ground, contours: list[tuple[float, np.ndarray]], random: Generator) -> Case:
    points = np.vstack([vertices for _, vertices in contours])
    values = np.concatenate([np.full(len(vertices), level) for level, vertices in contours])
    return ground.case_of(points, values, random)


def traced_contours(dem: np.ndarray, random: Generator) -> Case:
    """Trace contours exactly, with a point every 1.25 cells."""
    ground = Ground(dem, 300)
    contours = [(level, _digitise(vertices, 1.25)) for level, vertices in _trace_contours(ground, apart=7)]
    return _contour_case(ground, contours, random)


def drawn_contours(dem: np.ndarray, random: Generator) -> Case:
    """Draw contours as a cartographer would: smoothed, and without the shortest. The map is then turned."""
    ground = Ground(dem, 300)
    contours = []
    for level, vertices in _trace_contours(ground, apart=9):
        points = _digitise(vertices, 1.5)
        if len(points) < 8:
            continue
        is_closed = np.array_equal(vertices[0], vertices[-1])
        smoothed = ndimage.gaussian_filter1d(points, 1, axis=0, mode="wrap" if is_closed else "nearest")
        contours.append((level, smoothed))
    case = _contour_case(ground, contours, random)
    return case._replace(points=_turn(case.points, 30), query=_turn(case.query, 30))


# Several sources


def joined_sources(dem: np.ndarray, random: Generator) -> Case:
    """Join a dense, new survey with older tracks and older scattered soundings.

    The new survey covers a blob, and a swath through it. The older sources each have an offset, and they show
    a shoal in the middle of the blob that has since gone.
    """
    ground = Ground(dem, 300)
    side = ground.corner.min()
    centre = random.uniform(0.3, 0.4, 2) * ground.corner
    phase = random.uniform(0, 2 * np.pi)

    def beyond_best(points: np.ndarray) -> np.ndarray:
        beyond_swath = np.abs(_turn(points - centre, -35)[:, 1]) - 0.04 * side
        return np.minimum(_beyond_blob(points, centre, 0.2 * side, phase), beyond_swath)

    dense = ground.random_points(1.4, random)
    on_tracks, _ = ground.parallel_lines(degrees=88, apart=9)
    surveys = [
        dense[beyond_best(dense) < 0],
        on_tracks[on_tracks[:, 0] < 0.7 * ground.corner[0]],
        ground.random_points(0.028, random),
    ]
    points = np.vstack(surveys)
    source = np.repeat([0, 1, 2], [len(survey) for survey in surveys])
    noise_of_source = np.array([0.05, 0.1, 0.4]) * ground.roughness
    offset_of_source = np.array([0, 1, -1.5]) * ground.roughness
    values = ground.heights_at(points) + random.normal(0, noise_of_source[source])

    from_centre = np.hypot(*(points - centre).T) / (0.12 * side)
    shoal = 6 * ground.roughness * np.maximum(1 - from_centre**2, 0) ** 2
    is_old = source > 0

    # The edge is narrow, so each zone draws its own share of the held-out points.
    distance = beyond_best(ground.cells)
    zone = np.select([distance < 0, distance < 5], [WITHIN, EDGE], BEYOND)
    superseded = is_old & (beyond_best(points) < 0)
    asked = []
    for name in (WITHIN, EDGE, BEYOND):
        candidates = np.flatnonzero(zone == name)
        chosen = choose_queries(points[~superseded], ground.cells[candidates], random)
        asked.extend(random.permutation(candidates[chosen])[:4000])
    return Case(
        points,
        values,
        ground.cells[asked],
        ground.values[asked],
        faults=offset_of_source[source] + np.where(is_old, shoal, 0),
        superseded=superseded,
        source=source,
        zone=zone[asked],
    )


MAKERS: dict[str, Callable[[np.ndarray, Generator], Case]] = {
    "scatter": scatter,
    "tracks": tracks,
    "voids": voids,
    "wide holes": wide_holes,
    "far-apart tracks": far_apart_tracks,
    "noise": noise,
    "spikes": spikes,
    "offsets": offsets,
    "traced contours": traced_contours,
    "drawn contours": drawn_contours,
    "joined sources": joined_sources,
}
