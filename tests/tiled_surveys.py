"""A survey in square tiles, and the means to grid it in parts although it is small."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from surveys import SOUTH, UTM, WEST, hills, save, save_las

import distpu
from distpu._stages.parts import catalogue
from distpu._workflows import tiled, update

TILE = 100  # the side of a tile
LAYERS = ("z", "z_std", "distance")


def tile_points(column, row, count=400, seed=0, lift=0.0, noise=0.05):
    """Noisy hills, with one blunder in the tile."""
    generator = np.random.default_rng([seed, column + 100, row + 100])
    corner = np.array([WEST + TILE * column, SOUTH + TILE * row])
    x, y = (corner + generator.uniform(0, TILE, (count, 2))).T
    z = hills(x, y) + lift + generator.normal(0, noise, count)
    z[0] += 8
    return np.column_stack([x, y, z]).round(3)


def save_tile(folder, column, row, suffix=".las", **options):
    Path(folder).mkdir(exist_ok=True)
    return save_points(Path(folder, f"{column}_{row}{suffix}"), tile_points(column, row, **options))


def save_points(path, points):
    if path.suffix == ".csv":
        save(path, points)
    elif path.suffix == ".parquet":
        pd.DataFrame(points, columns=list("xyz")).to_parquet(path)
    else:
        save_las(path, points, UTM)
    return path


def save_tiles(folder, columns=8, rows=8, **options):
    for column, row in np.ndindex(columns, rows):
        save_tile(folder, column, row, **options)
    return folder


def treat_as_large(monkeypatch, points_per_part=3000):
    """Have every tiled input gridded in parts, and these be small."""
    monkeypatch.setattr(catalogue, "LARGE_FROM", 0)
    monkeypatch.setattr(catalogue, "_SAMPLED_ROWS", 0)
    monkeypatch.setattr(tiled, "POINTS_PER_PART", points_per_part)
    monkeypatch.setattr(tiled, "_LEAST_CHUNK_SIDE", 32)


def always_update_in_parts(monkeypatch):
    """In a small survey any change touches most chunks, and an update would do the whole job again."""
    monkeypatch.setattr(update, "_MOST_REDONE_SHARE", 1)


def noted(source, out=None, **options):
    """Give a job's raster, in memory, and all that the job has said."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distpu.InputWarning)
        job = distpu.submit(source, out, **options)
        return job.result().load(), "\n".join(job.status().notes)


def assert_same_cells(raster, whole):
    """Each cell of the raster is the same, bit for bit, in the one that holds it."""
    assert raster.z.count() > 0
    for name in LAYERS:
        np.testing.assert_array_equal(raster[name], whole[name].sel(x=raster.x, y=raster.y), name)


def assert_same_raster(raster, other):
    assert raster.z.shape == other.z.shape
    assert_same_cells(raster, other)
