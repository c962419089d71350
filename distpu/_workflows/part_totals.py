"""The end of a job in parts: add up what the parts have found, and write the raster with its ledger."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from distpu._geo.tiling import Place
from distpu._io.points.inputs import Input
from distpu._io.store.ledger import Ledger
from distpu._io.store.workspace import Record
from distpu._numerics.rbf.patches import STATUSES
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import BUILD
from distpu._stages.blending.blend import Blend
from distpu._stages.blending.context import ChunkSummary
from distpu._stages.calibrating import NO_LONGER_SUITS
from distpu._stages.fitting.error_model import error_model_of
from distpu._stages.fitting.fit import FittedPatches
from distpu._stages.notes import note_survey
from distpu._stages.parts import accounts
from distpu._stages.planning.plan import Spacing
from distpu._stages.products.bodies import Body
from distpu._stages.products.reporting import report_bodies
from distpu._stages.reading.read import note_classes
from distpu._stages.reading.survey import survey_of
from distpu._stages.writing.blocks import Written
from distpu._stages.writing.patch_table import PatchTables
from distpu._stages.writing.report import Findings, Report, report_of
from distpu._stages.writing.write import write
from distpu._workflows.part import PartSummary
from distpu._workflows.request import Request
from distpu._workflows.water import with_shorelines
from distpu._workflows.whole_job import UPDATABLE, Parts, WholeJob

if TYPE_CHECKING:
    import xarray as xr


def write_with_totals(
    runner: Runner,
    request: Request,
    source: Input,
    parts: Parts,
    made: list[Record[PartSummary]],
    new: dict[Place, Record[ChunkSummary]],
    bodies: Sequence[Body],
    written: Written | None,
) -> xr.Dataset | None:
    """Add up what the parts have found and what is kept, and write the raster with its ledger."""
    job, kept = parts.job, parts.kept
    layout = job.layout
    chunks = {place: Record("", summary) for place, summary in (kept.chunks if kept else {}).items()} | new
    summaries = [record.summary for record in chunks.values()]

    tables_read = [
        (number, part) for number, piece in enumerate(parts.pieces.values()) for part in piece["parts"] or ()
    ]
    note_classes(runner.reporter, source, tables_read)
    survey = survey_of([part for _, part in tables_read], source.crs_pair)
    note_survey(runner.reporter, source, survey)
    _pass_on_warnings(runner, made, may_doubt=request.options.model.calibration is not None)
    statuses = np.sum([[0] * len(STATUSES), *(summary["statuses"] for summary in summaries)], axis=0).tolist()
    suspects = sum(summary["suspects"] for summary in summaries)
    removed = sum(summary["removed"] for summary in summaries)
    report = report_of(survey, layout.method, statuses, suspects, removed)
    if listed := report_bodies(runner.reporter, bodies, request.options.constraints.water is not None):
        report["water_bodies"] = listed
    worst = [np.array(part.summary["worst"]) for part in made]
    tables: PatchTables = [(part.ref, part.summary["patches"]) for part in made]
    if kept:
        report |= _report_of_an_update(runner, parts, new, written)
        is_kept = layout.owners(kept.ledger.suspects, list(kept.chunks)) >= 0
        worst.append(kept.ledger.suspects[is_kept])
        if job.lists_patches:
            earlier = accounts.earlier_patches(
                runner, layout, kept.raster.url, kept.report["patches"], list(new)
            )
            tables = [*earlier, *tables]
    else:
        report |= _error_model(job, made)
    found = Findings(report, accounts.worst_suspects([np.empty(0), *worst]))

    destination = request.output.destination
    if destination and destination.format in UPDATABLE:
        entries = {place: record.summary for place, record in chunks.items()}
        ledger = Ledger(BUILD, parts.is_tiled, layout.tiling, parts.pieces, entries, found.suspects, bodies)
        ledger.save(destination.new_ledger)
    reach = max((summary["reach"] for summary in summaries), default=layout.target.near)
    context = replace(job.context, target=layout.target._replace(max_distance=reach))
    context = with_shorelines(context, bodies)
    return write(runner, request.output, tables, Blend(context, chunks, blocks=written), found)


def _pass_on_warnings(runner: Runner, made: Sequence[Record[PartSummary]], may_doubt: bool) -> None:
    """Give the parts' warnings, each kind once.

    One part of a survey may well differ from the rest. So the calibration is doubted only if the job
    `may_doubt` it, and most parts do.
    """
    by_kind: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for part in made:
        own = {"".join(filter(str.isalpha, text)): text for text in part.summary["warnings"]}
        by_kind = own | by_kind
        counts.update(own.keys())
    for kind, text in by_kind.items():
        if not text.startswith(NO_LONGER_SUITS) or (may_doubt and counts[kind] >= len(made) / 2):
            runner.reporter.warn(text)


def _error_model(job: WholeJob, made: Sequence[Record[PartSummary]]) -> Report:
    """Give the report's entry for the error of a volume, if any part had points."""
    layout = job.layout
    area = sum(part.summary["area"] for part in made)
    points = sum(part.summary["points"] for part in made)
    if not points:
        return {}
    spacing = Spacing(job.calibration["cover"]["typical_gap"] * layout.coords.unit, area, points)
    # A part's summary has the same histograms as a batch's.
    model = error_model_of(
        FittedPatches(layout.coords, layout.method, cast(Any, made), spacing=spacing), None
    )
    return {"error_model": model._asdict()} if model else {}


def _report_of_an_update(
    runner: Runner, parts: Parts, new: Mapping[Place, Record[ChunkSummary]], written: Written | None
) -> Report:
    """Say how much was redone, and give the entries that only an update's report has, or takes over."""
    assert parts.kept is not None and written is not None
    earlier, now = (
        {key: piece["file"] for key, piece in pieces.items()}
        for pieces in (parts.kept.ledger.pieces, parts.pieces)
    )
    gone = {file for key, file in earlier.items() if key not in now}
    come = {file for key, file in now.items() if key not in earlier}
    redone = sum(record.summary["cells"] for record in new.values())
    share = redone / max(redone + sum(summary["cells"] for summary in parts.kept.chunks.values()), 1)
    tiles = f", and {written.kept:,} of {len(written.tiles):,} tiles are kept" if written.tiles else ""
    runner.reporter.note(
        f"Updated: of the files, {len(come - gone):,} new, {len(come & gone):,} changed and "
        f"{len(gone - come):,} removed. {share:.1%} of the cells were made again{tiles}."
    )
    report = Report(updated=share)
    if "error_model" in parts.kept.report:
        report["error_model"] = parts.kept.report["error_model"]
    return report
