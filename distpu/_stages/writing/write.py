"""The write stage, the last of a job: from finished chunks to a Dataset or a file.

It completes the report (`raster_report.py`), and stores that in the raster's attributes. Without a
destination, it joins the chunks in memory. With one, it writes `result.FORMAT` in the working folder, which
is moved into place afterwards. Last come the *listings*: the tables of suspects and of levelling corrections.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distpu._geo.tiling import Window
from distpu._io.locations import staged
from distpu._io.outputs import cf
from distpu._io.outputs.checks import Checks
from distpu._io.outputs.chunks import Chunks
from distpu._io.outputs.export import READ_BY_GDAL
from distpu._io.outputs.filled import filled_dataset
from distpu._io.outputs.geotiff import Blocks, write_geotiff
from distpu._io.outputs.listings import detail_columns, write_listing
from distpu._io.outputs.mosaic import tiles_folder, write_vrt
from distpu._io.outputs.writers import write_raster
from distpu._io.outputs.zarr_store import finish_store
from distpu._io.rasters.base import Raster
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Workspace
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import Runner
from distpu._stages.blending.blend import Blend
from distpu._stages.writing import raster_report
from distpu._stages.writing.blocks import Result, finish_blocks, plan_blocks
from distpu._stages.writing.output import Output
from distpu._stages.writing.patch_table import PatchTables, write_patch_table
from distpu._stages.writing.report import WRITE, Findings, Report
from distpu._wording import counted, figure, spell

if TYPE_CHECKING:
    import xarray as xr


def write(
    runner: Runner,
    output: Output,
    patches: PatchTables,
    blend: Blend,
    found: Findings,
    voided: Raster | None = None,
) -> xr.Dataset | None:
    """Write the raster to its destination, or return it if it has none. Then write the listings.

    `patches` are for a zarr store's table. `voided` is the raster whose voids were filled, if any.
    """
    reporter = runner.reporter
    context = blend.context
    report = raster_report.complete_report(reporter, blend, found.report)
    raster_report.warn_of_empty_cells(reporter, blend, report, may_be_empty=voided is not None)
    note_suspects(reporter, found)
    raster_report.note_far_cells(reporter, report, context)
    if context.storage.is_rounded:
        report["rounding"] = raster_report.note_rounding(reporter, blend)
    raster_report.warn_of_few_digits(reporter, report, context)
    if context.clip:
        raster_report.warn_of_empty_clip(reporter, context.clip, context.target.grid, report["cells"])

    report["notes"], warnings = reporter.remarks()
    of_the_fit = report.get("warnings", ())  # if the raster is made from a fitted surface
    report["warnings"] = list(dict.fromkeys([*of_the_fit, *warnings]))
    attrs = output.attributes(runner.calibration) | _attributes(blend, report, found, voided)
    raster = None
    if output.destination:
        _write_file(runner, output, patches, blend, attrs, voided)
    else:
        raster = _assemble(runner.workspace, blend, attrs, voided)
    reporter.checkpoint()
    write_listings(output.listings, found)
    return raster


def _attributes(blend: Blend, report: Report, found: Findings, voided: Raster | None) -> dict[str, str]:
    """Give the attributes that say what was found."""
    context = blend.context
    attrs = {"distpu_report": json.dumps(report)}
    places_and_residuals = found.suspects[:, [0, 1, -1]]
    checks = Checks(places_and_residuals, found.crossings)
    if voided:
        void_blocks = [block for chunk in blend.chunks.values() for block in chunk.summary.get("voids", ())]
        checks = checks.with_voids(context.target.grid, void_blocks)
    attrs |= checks.attrs()
    if context.constraints.sketch:
        attrs["distpu_shapes"] = json.dumps(context.constraints.sketch)
    if context.constraints.shorelines:
        attrs["distpu_water"] = json.dumps(context.constraints.shorelines)
    return attrs


def write_result(
    workspace: Workspace,
    format: str,
    result: Result,
    attrs: dict[str, str],
    blocks: Blocks,
    tiles: dict[str, Window],
) -> tuple[Summary, Arrays]:
    """Write the output file in the working folder.

    A GeoTIFF is joined from its compressed `blocks`, and a mosaic's VRT lists the paths of its `tiles`. Any
    other format is written from the chunks.
    """
    url = f"{workspace.folder}/result.{format}"
    grid = result.grid
    read = result.reader(workspace)
    if format == "mosaic":
        write_vrt(url, grid, result.bands, attrs, tiles)
    elif format == "geotiff":
        attrs = cf.root_attrs(grid, attrs, complete=True)
        with staged(url) as draft:
            write_geotiff(draft, grid, result.bands, read, attrs, workspace, result.block_side, blocks)
    else:
        write_raster(url, format, grid, result.bands, read, attrs)
    return {}, {}


def _write_file(
    runner: Runner,
    output: Output,
    patches: PatchTables,
    blend: Blend,
    attrs: dict[str, str],
    voided: Raster | None,
) -> None:
    """Run the tasks that finish the output in the destination's format."""
    destination = output.destination
    assert destination is not None
    context = blend.context
    format = destination.format
    result = _result_of(blend, voided)
    if format == "zarr":
        store = f"{destination.records}/result.zarr"
        if voided:  # otherwise the blend has written its chunks to the store already
            runner.one(WRITE, write_result, "written", format, result, attrs, {}, {})
        write_patch_table(runner, store, context.coords, patches, context.conversion.deviation_factor())
        finish_store(store, attrs)
        return
    blocks: Blocks = {}
    tiles = {}
    if format in READ_BY_GDAL:
        written = blend.blocks or finish_blocks(runner, plan_blocks(result, output, makers={}))
        result = result._replace(chunks=result.chunks._replace(refs={}))  # the blocks have all that is needed
        if format == "mosaic":
            folder = tiles_folder(Path(destination.url).name)
            tiles = {f"{folder}/{name}": window for name, window in written.tiles.items()}
        else:
            blocks = written.records
    runner.one(WRITE, write_result, "written", format, result, attrs, blocks, tiles)


def _result_of(blend: Blend, voided: Raster | None) -> Result:
    """Describe the whole raster, in a form that can be sent to a task."""
    context = blend.context
    refs = {place: chunk.ref for place, chunk in blend.chunks.items()}
    sent_raster = InMemory(voided) if voided and voided.path is None else voided
    return Result(context.target.grid, Chunks(context.target.chunk, refs, context.bands), sent_raster)


def _assemble(workspace: Workspace, blend: Blend, attrs: dict[str, str], voided: Raster | None) -> xr.Dataset:
    """Join the chunks into a Dataset in memory."""
    result = _result_of(blend, voided=None)
    read = result.reader(workspace)
    if voided:
        return filled_dataset(voided, blend.context.variables, read, attrs)
    grid = result.grid
    all_rows, all_columns = grid.window(0, 0, max(grid.shape))
    layers = {band: read(band.name, all_rows, all_columns) for band in result.bands}
    return cf.as_dataset(grid, layers, cf.root_attrs(grid, attrs, complete=True))


def write_listings(listings: Mapping[str, str], found: Findings) -> None:
    """Write the suspects and the corrections. `listings` has the path of each, by the option's name."""
    for option, url in listings.items():
        rows = _suspect_rows(found) if option == "suspects" else found.corrections
        write_listing(option, url, rows)


def _suspect_rows(found: Findings) -> list[tuple[Any, ...]]:
    """Give a row for each suspect: its coordinates, value and residual, and then its details."""
    details = detail_columns(found.details, len(found.suspects))
    return list(zip(*found.suspects.T.tolist(), *details.values(), strict=True))


def note_suspects(reporter: Reporter, found: Findings) -> None:
    """Tell the user how many patches failed, how many suspects there are, and which is the worst."""
    failed = found.report.get("statuses", {}).get("failed")
    if failed:
        reporter.warn(f"{failed:,} patches could not be solved, and give the mean of their points.")
    if len(found.suspects):
        count = found.report.get("suspects", len(found.suspects))
        *place, z, residual = found.suspects[0]
        position = ", ".join(figure(coordinate, 10) for coordinate in place)
        reporter.note(
            f"Suspects: {counted(count, 'point')} at odds with their neighbours, "
            f"{found.report.get('removed', 0):,} of them removed ({spell('suspects')} lists them). The "
            f"worst, ({position}, {figure(z)}), is {figure(abs(residual), 4)} "
            f"{'above' if residual > 0 else 'below'} them."
        )
