"""From an opened input to the survey that is modelled.

`grid`, `fit`, `validate` and a dry run all start here, so they all see the same points. This reads the input,
drops strays (points far from all the others), turns drawn lines into points, levels the survey lines, and
joins several sources into one survey.
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from distpu._io.points.inputs import Input
from distpu._io.store.footprints import Footprints
from distpu._io.store.shapes import Water
from distpu._io.store.workspace import Ref
from distpu._options import ModelOptions, Options
from distpu._runtime.cluster import Compute
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import Runner, runner_for
from distpu._stages.calibrating import check_suits
from distpu._stages.constraints.shapes import extend_to_shapes, limit_to_shore_level, store_shore
from distpu._stages.ground.find import with_found_ground
from distpu._stages.joining.join import Joined, join_sources
from distpu._stages.joining.levelling import level_each_source
from distpu._stages.joining.rasters import sources_on_the_grid, with_grid_of_a_source
from distpu._stages.levelling.level import Levelling, level
from distpu._stages.notes import note_survey
from distpu._stages.planning.target import GridRequest
from distpu._stages.products.clouds import Cloud
from distpu._stages.reading.drawn_lines import sample_lines
from distpu._stages.reading.faces import exact_for_a_tin, settle_faces, split_at_breaklines
from distpu._stages.reading.overlapping_rasters import warn_of_overlapping_rasters
from distpu._stages.reading.read import read
from distpu._stages.reading.strays import drop_strays
from distpu._stages.reading.survey import Survey, extend_to_water
from distpu._stages.reading.uncertainty import complete_uncertainty
from distpu._stages.reducing.bins import Bins
from distpu._stages.reducing.reduce import bins_beforehand, with_calibrated_spacing


@dataclass(frozen=True)
class Prepared:
    """The points that the surface is to fit, and what was settled on the way."""

    source: Input
    options: Options  # the user's. If the result takes the grid of one of the sources, they name that grid
    survey: Survey
    model: ModelOptions  # the user's, with any limit on z that the shore sets
    water: Water | None  # the polygons within the shore
    levelling: Levelling | None  # what was done to the survey lines
    bins: Bins | None  # the cells into which the points of large tables were summed while they were read
    joined: Joined | None = None  # how several sources were joined; None for a single one
    clouds: Sequence[Cloud] = ()  # for the water and the products

    @property
    def source_names(self) -> list[str]:
        """The names of the joined sources, in the user's order."""
        if self.joined is None:
            return []
        return [report["name"] for report in self.joined.reports]

    @property
    def footprints(self) -> Footprints | None:
        """The ground that each of the joined sources covers."""
        if self.joined is None:
            return None
        return self.joined.footprints

    @property
    def exact_blocks(self) -> list[Ref]:
        """The tables of those raster sources that lie on the result's grid. Their cells keep their values."""
        if self.joined is None:
            return []
        return self.joined.exact_blocks


def prepare(
    runner: Runner, source: Input, options: Options, *, may_sum: bool = False, keep: bool = True
) -> Prepared:
    """Read an input, and make its points ready for the patches.

    With `may_sum`, the points of crowded cells may be summed as they are read. That saves storing them, but
    suits only a job that makes a raster. Without `keep`, the points are counted and measured, but not stored.
    """
    if options.model.calibration is not None:
        if not runner.calibration.is_given:
            runner.calibration = options.model.calibration.copy()
        options = with_calibrated_spacing(options, runner.calibration)
    wanted = GridRequest(options.grid, source.crs_pair, source.raster_grid).calibrated(runner.calibration)
    needs_each_point = options.read.level or source.needs_each_point
    bins = None
    if may_sum and not needs_each_point:
        bins = bins_beforehand(options, wanted, runner.calibration)

    source = with_found_ground(runner, source)
    water = store_shore(runner.workspace, options.constraints, source.crs_pair.geographic)
    survey = read(runner, source, keep=keep, bins=bins, water=water)
    tables_read = survey.tables_read
    check_suits(runner.calibration, source.frame, options, axes=len(survey.lower))
    survey = drop_strays(runner, survey, source, wanted, water)
    note_survey(runner.reporter, source, survey)
    warn_of_overlapping_rasters(runner.reporter, source, survey.z_range)
    survey = settle_faces(runner, survey, source)
    survey = split_at_breaklines(runner, survey, options.constraints.breaklines)
    survey = sample_lines(runner, survey, source.crs_pair, water)
    survey = complete_uncertainty(runner, survey)
    survey = extend_to_shapes(survey, options.constraints)
    if source.sources:
        prepared = _prepare_sources(runner, source, options, survey, water, may_sum)
    else:
        model = _model_for(runner, options, survey)
        survey, levelling = level(runner, survey, source, options.read)
        prepared = Prepared(source, options, survey, model, water, levelling, bins)
    clouds = [part["cloud"] for part in tables_read if "cloud" in part]
    return replace(prepared, survey=extend_to_water(prepared.survey, tables_read), clouds=clouds)


def _prepare_sources(
    runner: Runner, source: Input, options: Options, survey: Survey, water: Water | None, may_sum: bool
) -> Prepared:
    """Level each source by itself, and then join the sources by their priorities."""
    options = with_grid_of_a_source(options, source, survey)
    wanted = GridRequest(options.grid, source.crs_pair).calibrated(runner.calibration)
    on_grid = sources_on_the_grid(source.sources, wanted)
    bins = bins_beforehand(options, wanted, runner.calibration) if may_sum else None

    survey, levelling, stds_left = level_each_source(runner, survey, source)
    survey, joined = join_sources(runner, survey, source, options.model, on_grid, bins, stds_left)
    model = _model_for(runner, options, survey)
    return Prepared(source, options, survey, model, water, levelling, bins, joined)


def _model_for(runner: Runner, options: Options, survey: Survey) -> ModelOptions:
    """The user's options for the surface, with what a shore or a TIN demands of it."""
    model = limit_to_shore_level(runner, options.model, survey, options.constraints)
    return exact_for_a_tin(model, survey)


@contextlib.contextmanager
def scratch_runner(reporter: Reporter, workers: int | None = None) -> Iterator[Runner]:
    """A runner for a job that has no output, with its records in a temporary folder.

    It runs on this machine, because a cluster could not reach that folder.
    """
    with (
        tempfile.TemporaryDirectory(prefix="distpu-", ignore_cleanup_errors=True) as folder,
        runner_for(Compute(workers=workers), reporter, folder) as runner,
    ):
        yield runner
