"""The synthetic surveys that the benchmarks grid."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

Relief = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the height at each x and y
_WAVES = 40
_LAS_SCALES = 131  # the byte of a LAS header at which its scales begin. Its offsets and limits follow.


def relief(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Plane waves from 1,900 down to 13 units long, each as steep as the next."""
    headings, phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (_WAVES, 2)).T
    height = np.zeros(np.broadcast_shapes(x.shape, y.shape))
    for number, heading, phase in zip(np.geomspace(1, 150, _WAVES), headings, phases, strict=True):
        travelled = np.cos(heading) * x + np.sin(heading) * y
        height += np.sin(travelled * (number / 300) + phase) * (200 / number)
    return height


def relief_of(dem: Path) -> Relief:
    """A raster's heights, with a cell to each unit. It is mirrored at its edges, and its voids are level."""
    from scipy.ndimage import map_coordinates, spline_filter

    from distpu._io.rasters.opening import open_raster

    heights = open_raster(dem, None).read().astype(float)
    spline = spline_filter(np.where(np.isnan(heights), np.nanmedian(heights), heights), mode="mirror")
    return lambda x, y: map_coordinates(spline, np.broadcast_arrays(y, x), mode="mirror", prefilter=False)


def terrain_side(count: int) -> float:
    return 4 * count**0.5


def write_terrain(count: int, path: Path, ground: Relief = relief) -> Path:
    """`count` points of the `ground`, scattered over a square with 16 square units to a point."""
    x, y = np.random.default_rng(1).random((2, count)) * terrain_side(count)
    parts = zip(np.array_split(x, count // 10**5 + 1), np.array_split(y, count // 10**5 + 1), strict=True)
    table = pa.table({"x": x, "y": y, "z": np.concatenate([ground(*part) for part in parts])})
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(table, path)
    return path


def write_dense(count: int, path: Path) -> Path:
    """As multibeam: ten points to a square unit, of `relief` at a quarter of its size, with noise of 1."""
    random = np.random.default_rng(2)
    x, y = random.random((2, count)) * (count / 10) ** 0.5
    parts = zip(np.array_split(x, count // 10**5 + 1), np.array_split(y, count // 10**5 + 1), strict=True)
    z = np.concatenate([relief(4 * east, 4 * north) for east, north in parts]) + random.normal(0, 1, count)
    table = pa.table({"x": x, "y": y, "z": z})
    (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(table, path)
    return path


def franke(points: np.ndarray) -> np.ndarray:
    u, v = 9 * points.T
    exponents = [
        ((u - 2) ** 2 + (v - 2) ** 2) / 4,
        (u + 1) ** 2 / 49 + (v + 1) / 10,
        ((u - 7) ** 2 + (v - 3) ** 2) / 4,
        (u - 4) ** 2 + (v - 7) ** 2,
    ]
    return np.array([0.75, 0.75, 0.5, -0.2]) @ np.exp(-np.array(exponents))


def tracks(count: int, per_track: int, seed: int = 0) -> np.ndarray:
    """Level tracks across the unit square, each point moved a little along and across its track."""
    random = np.random.default_rng(seed)
    track, place = np.divmod(np.arange(count * per_track), per_track)
    along = (place + random.random(len(place))) / per_track
    stray = 0.25 / count - count / per_track**2
    return np.column_stack([along, (track + 0.5) / count + random.uniform(-stray, stray, len(place))])


def square_lattice(side: int) -> np.ndarray:
    return np.indices((side, side)).reshape(2, -1).T / (side - 1)


def write_cloud(count: int, path: Path, density: float = 4) -> Path:
    """As airborne lidar: ground points of a flattened `relief`, so many to a square metre, with noise."""
    import laspy

    random = np.random.default_rng(3)
    x, y = random.random((2, count)) * (count / density) ** 0.5
    x, y = (values[np.lexsort((x, y // 0.5))] for values in (x, y))  # in scan lines
    header = laspy.LasHeader(version="1.2", point_format=1)
    header.scales = [0.001] * 3
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = x, y, relief(x, y) / 20 + random.normal(0, 0.05, count)
    cloud.classification = np.full(count, 2)
    cloud.write(path)
    return path


def write_tiles(cloud: Path, across: int, folder: Path) -> Path:
    """Lay copies of a cloud side by side. Neighbours are mirror images, so that their edges meet."""
    import laspy

    folder.mkdir()
    for parities in np.ndindex(2, 2):
        tile = laspy.read(cloud)
        for axis, is_mirrored in zip("XY", parities, strict=True):
            if is_mirrored:
                tile[axis] = tile[axis].max() - (tile[axis] - tile[axis].min())
        file = io.BytesIO()
        tile.write(file, do_compress=cloud.suffix == ".laz")
        for column, row in np.ndindex(across, across):
            if (column % 2, row % 2) == parities:
                (folder / f"{column}_{row}{cloud.suffix}").write_bytes(
                    moved_tile(file.getvalue(), column, row)
                )
    return folder


def moved_tile(file: bytes, column: int, row: int) -> bytes:
    """Move a LAS or LAZ file by whole multiples of its size. Only its header changes."""
    numbers = np.frombuffer(file, "<f8", count=12, offset=_LAS_SCALES).copy()
    scales, offsets, limits = numbers[:3], numbers[3:6], numbers[6:].reshape(3, 2)  # the greatest comes first
    shift = (limits[:, 0] - limits[:, 1] + scales) * (column, row, 0)
    offsets += shift
    limits += shift[:, None]
    return file[:_LAS_SCALES] + numbers.tobytes() + file[_LAS_SCALES + numbers.nbytes :]
