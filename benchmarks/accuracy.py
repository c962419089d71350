"""Compare distpu with SciPy, GMT, GDAL and kriging on held-out points. docs/accuracy.md has the method.

python benchmarks/accuracy.py [FILE]           every kind of case on one DEM, or one case of a point file
python benchmarks/accuracy.py --suite FOLDER   the manual's tables, from the files in benchmarks/DATA.md
"""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import suite
from cases import Case
from dem_cases import MAKERS
from scores import score
from suite_tables import markdown
from survey_cases import Survey, survey_case

from distpu._api import validate as validation
from distpu._api.sources import open_survey
from distpu._io.rasters.opening import is_raster, open_raster
from distpu._options import Options
from distpu._runtime.progress import Reporter


def read_point_file(options: argparse.Namespace) -> Survey:
    """Read a point file as `distpu validate` does."""
    reading = {"z": options.z, "line": options.line, "crs": options.crs}
    source, settled, _ = open_survey(options.source, Options.of("validate", reading))
    _, table = validation.prepare_sample(Reporter(), source, settled)
    points = validation.flatten(table.points, source.crs_pair)
    return Survey(points, table.values, table.line if options.line else None)


def cases_of_file(options: argparse.Namespace) -> Iterator[tuple[str, Case]]:
    """Make the cases of a DEM or a point file, each with its name."""
    if options.source is not None and not is_raster(options.source):
        case, description = survey_case(read_point_file(options), np.random.default_rng(0))
        yield description, case
        return
    dem = suite.sample_dem() if options.source is None else open_raster(options.source, options.z).read()
    for kind, make in MAKERS.items():
        if not options.only or any(word in kind for word in options.only):
            yield kind, make(dem, np.random.default_rng(0))


def compare(kind: str, case: Case) -> None:
    """Print every tool's RMSE on a case, the least first."""
    for name, found in score(kind, case).items():
        print(
            f"\n{name}: distpu / best peer {found.ratio:.3f}; "
            f"within 1.96 standard deviations {found.coverage:.1%}"
        )
        errors = {"distpu": found.rmse, **found.peers}
        for tool in sorted(errors, key=errors.__getitem__):
            print(f"  {tool:22}{errors[tool]:10.4g}", flush=True)


def run_suite(options: argparse.Namespace) -> None:
    """Print the suite's tables."""
    if not options.suite.is_dir():
        sys.exit(f"{options.suite} is not a folder.")
    entries = suite.select(options.only)
    if not entries:
        sys.exit(f"No group, place or kind of case is named like {' or '.join(options.only)}.")
    results = suite.run(entries, options.suite, options.processes)
    if not results:
        sys.exit("No case could be made.")
    print(markdown(results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    data = parser.add_mutually_exclusive_group()
    data.add_argument("source", nargs="?", help="a DEM or a point file (default: matplotlib's sample DEM)")
    data.add_argument("--suite", type=Path, metavar="FOLDER", help="the folder of public files")
    for flag in ("--z", "--line", "--crs"):
        parser.add_argument(flag, help="as for distpu validate")
    parser.add_argument("--only", nargs="+", default=[], metavar="WORD", help="parts of the cases' names")
    parser.add_argument("--processes", type=int, default=2, help="that run the suite (default: 2)")
    options = parser.parse_args()
    if not shutil.which("gmt"):
        print("GMT is not installed, so the best peer may be missing.", file=sys.stderr)
    if options.suite:
        run_suite(options)
    else:
        for kind, case in cases_of_file(options):
            compare(kind, case)


if __name__ == "__main__":
    main()
