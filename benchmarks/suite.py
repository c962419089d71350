"""The fixed suite of accuracy cases: which kinds of case are made of which places, and running them."""

import multiprocessing
import os
import sys
import time
import unicodedata
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cases import Case
from dem_cases import MAKERS
from matplotlib.cbook import get_sample_data
from public_files import Unavailable, find
from scores import Score, score
from survey_cases import POINT_SETS, WATER_SURVEYS, survey_case

from distpu._io.rasters.opening import open_raster

CACHE_FOLDER = "peer-errors"
HELD_OUT = "a fifth held out"  # the one kind of case that is made of a real survey

JACKSBORO = "Jacksboro fault"  # matplotlib's sample, which needs no file
DEM_FILES = {
    "White Mountains": "N44W072.hgt",
    "Oso landslide": "Ososlid2014_m_6ftgrid.tif",
    "smooth hummocks": "lidar1m_hummocky.tif",
    "Mid-Atlantic Ridge": "depth_pixel.nc",
    "Big Southern Butte": "big_butte.tif",
    "Mackay": "mackay.tif",
    "Ötztal": "srtm_oetztal.tif",
}
FIRST_THREE = [JACKSBORO, "White Mountains", "Oso landslide"]
FIRST_FIVE = [*FIRST_THREE, "smooth hummocks", "Mid-Atlantic Ridge"]
LAST_THREE = ["Big Southern Butte", "Mackay", "Ötztal"]

# Each group becomes a table. It has a case of each of its kinds at each of its places.
GROUPS = {
    "Samples of DEMs": (FIRST_FIVE, ["scatter", "tracks", "voids"]),
    "Real point sets": (list(POINT_SETS), [HELD_OUT]),
    "Surveys of water": (list(WATER_SURVEYS), [HELD_OUT]),
    "Wide gaps": (LAST_THREE, ["wide holes", "far-apart tracks"]),
    "Faults of field data": (FIRST_THREE, ["noise", "spikes", "offsets"]),
    "Contours as traced": (FIRST_THREE, ["traced contours"]),
    "Contours as drawn": (LAST_THREE, ["drawn contours"]),
    "Several sources": (LAST_THREE, ["joined sources"]),
}


class Entry(NamedTuple):
    """A case of the suite, before it is made."""

    group: str
    place: str
    kind: str


class Result(NamedTuple):
    """One figure of a table."""

    group: str
    place: str
    column: str
    score: Score


def _plain(text: str) -> str:
    """Give the text in lower case, without accents."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()


def select(words: list[str]) -> list[Entry]:
    """Give the entries whose group, place or kind holds any of the words. With no words, give all."""
    entries = []
    for group, (places, kinds) in GROUPS.items():
        entries += [Entry(group, place, kind) for place in places for kind in kinds]
    if not words:
        return entries
    return [entry for entry in entries if any(_plain(word) in _plain(" ".join(entry)) for word in words)]


def sample_dem() -> np.ndarray:
    """Give the heights of matplotlib's sample DEM, which shows the Jacksboro fault."""
    return get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)


def make_case(entry: Entry, folder: Path) -> Case:
    """Make an entry's case from the public files in a folder. The name of the place is the seed."""
    random = np.random.default_rng(zlib.crc32(entry.place.encode()))
    if entry.kind == HELD_OUT:
        read = (POINT_SETS | WATER_SURVEYS)[entry.place]
        case, _ = survey_case(read(folder), random)
        return case
    if entry.place == JACKSBORO:
        return MAKERS[entry.kind](sample_dem(), random)
    (path,) = find(folder, DEM_FILES[entry.place])
    return MAKERS[entry.kind](open_raster(path).read(), random)


def _run_entry(entry: Entry, folder: Path) -> list[Result]:
    """Make and score one case on one thread, and tell of it on the standard error stream."""
    started = time.perf_counter()
    try:
        case = make_case(entry, folder)
    except Unavailable as reason:
        print(f"Skipped {entry.place}, {entry.kind}: {reason}", file=sys.stderr)
        return []
    scores = score(entry.kind, case, cache=folder / CACHE_FOLDER, workers=1)
    seconds = time.perf_counter() - started
    for column, found in scores.items():
        print(
            f"{entry.place}, {column}: RMSE {found.rmse:.4g}, {found.ratio:.3f} of {found.best_peer}; "
            f"coverage {found.coverage:.1%}; {len(case.points):,} points; {seconds:.0f} s",
            file=sys.stderr,
        )
    return [Result(entry.group, entry.place, column, found) for column, found in scores.items()]


def run(entries: list[Entry], folder: Path, processes: int) -> list[Result]:
    """Run the entries in some processes, and give their results in order."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the new processes, which would compete for the cores
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        of_entries = pool.map(partial(_run_entry, folder=folder), entries)
        return [result for results in of_entries for result in results]
