"""Set each raster's `expected_rmse` beside its true error, on surveys that are cut from DEMs."""

from __future__ import annotations

import argparse
import json
import warnings

import numpy as np
from cases import Case
from dem_cases import MAKERS

import distpu
from distpu._io.rasters.opening import open_raster

KINDS = ("scatter", "tracks", "voids", "wide holes", "far-apart tracks", "traced contours", "drawn contours")
NEAR = (0.8, 1.25)


def ratio_of(case: Case) -> float:
    """Grid a case on the cells of its DEM, and give the expected error over that at the held-out cells."""
    places = np.vstack([case.points, case.query]).round()
    bounds = (*places.min(axis=0) - 0.5, *places.max(axis=0) + 0.5)
    raster = distpu.grid(np.column_stack([case.points, case.values]), spacing=1, bounds=bounds)
    columns, rows = (case.query - places.min(axis=0)).round().astype(int).T
    errors = raster["z"].values[::-1][rows, columns] - case.truth
    expected = json.loads(raster.attrs["distpu_report"])["expected_rmse"]
    return float(expected / np.sqrt(np.nanmean(errors**2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dems", nargs="+", help="rasters of at least 400 x 400 cells")
    warnings.simplefilter("ignore")
    print("The expected error over the true one, for:", ", ".join(KINDS))
    ratios = []
    for path in parser.parse_args().dems:
        dem = open_raster(path).read()
        own = [ratio_of(MAKERS[kind](dem, np.random.default_rng(0))) for kind in KINDS]
        print(*(f"{ratio:5.2f}" for ratio in own), path, flush=True)
        ratios += own
    near = sum(NEAR[0] <= ratio <= NEAR[1] for ratio in ratios)
    print(f"{near} of {len(ratios)} lie between {NEAR[0]} and {NEAR[1]}.")


if __name__ == "__main__":
    main()
