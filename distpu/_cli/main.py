"""The `distpu` command."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import gc
import io
import itertools
import json
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any

import distpu
from distpu._cli.arguments import parse
from distpu._cli.output import JsonLines, Text
from distpu._cli.terminal import duration, write_line
from distpu._errors import InputError
from distpu._wording import counted, figure, figures_of_range, spelling

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
# Python searches for garbage each time that so many objects have been made. The first number is more than the
# imports make, and the second applies once a job has begun.
_OBJECTS_BEFORE_A_JOB = 600_000
_OBJECTS_IN_A_JOB = 100_000
_OUTPUT: ContextVar[Text] = ContextVar("output")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 2 for bad input, 130 when interrupted or cancelled, and otherwise 1."""
    if arguments is None:
        _tune_the_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console's code page may lack a file name's letters
            stream.reconfigure(
                errors="replace" if stream.errors in ("strict", "surrogateescape") else stream.errors
            )
    words = list(sys.argv[1:] if arguments is None else arguments)
    # It is looked for first, so that a fault in the other arguments is JSON too.
    wants_json = "--progress=json" in words or ("--progress", "json") in itertools.pairwise(words)
    output = JsonLines() if wants_json else Text()
    _OUTPUT.set(output)
    try:
        with warnings.catch_warnings(), spelling(as_flags=True):
            warnings.showwarning = lambda message, *_, **__: output.warning(str(message))
            options = parse(words)
            options.pop("progress", None)
            output.is_verbose = options.pop("verbose", False)
            _COMMANDS[options.pop("command")](**options)
            output.print_warnings()
    except InputError as error:
        output.error(str(error), 2)
        return 2
    except (KeyboardInterrupt, CancelledError):
        output.error("stopped. What was finished is kept: run the same command again to resume.", 130)
        if arguments is None:
            threading.Thread(target=_exit_without_waiting, daemon=True).start()
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        output.error(str(error) or "Out of memory.", 1)
        return 1
    return 0


def _tune_the_process() -> None:
    """What a library must leave alone, but a command may set."""
    # Searching the libraries' objects for garbage, on import and on exit, is much of a small job's time.
    gc.set_threshold(_OBJECTS_BEFORE_A_JOB)
    atexit.register(gc.freeze)
    sys.setswitchinterval(0.001)  # so that a task does not wait long for Dask's threads
    with contextlib.suppress(OSError, AttributeError, TypeError):  # only glibc has it
        # Else each task's arrays go back to the system, and the next must fault them in again.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_TOP_PAD, 64 << 20)  # a thread's heap heeds only this


def _exit_without_waiting() -> None:
    """On exit Python waits for the tasks that are still running, though nobody wants their results."""
    time.sleep(2)  # for an ordinary exit, if no task holds it up
    os._exit(130)


def follow(job: distpu.Job) -> distpu.Job:
    """Show a job's progress until it ends. Ctrl-C, Ctrl-Break and SIGTERM cancel it."""
    if gc.get_threshold()[0] == _OBJECTS_BEFORE_A_JOB:  # so the process is the command's own
        gc.freeze()  # later searches for garbage skip all that the imports have made
        gc.set_threshold(_OBJECTS_IN_A_JOB)
    bar = _OUTPUT.get().watcher()
    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    before = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    try:
        job._wait(None, bar)
        return job
    finally:
        bar.clear()
        for stop, handler in before.items():
            signal.signal(stop, handler)
        job.cancel()


@contextlib.contextmanager
def _watching() -> Iterator[None]:
    """Show the notes and the progress of a job that runs in this thread."""
    from distpu._api.reporting import WATCHER

    bar = _OUTPUT.get().watcher()
    token = WATCHER.set(bar)
    try:
        yield
    finally:
        WATCHER.reset(token)
        bar.clear()


def _needs_output(out: str | None, example: str) -> str:
    if out is None:
        raise InputError(f"No output was named. Add -o, as in -o {example}")
    return out


def _grid(source: list[str], out: str | None = None, **options: Any) -> None:
    from distpu._api.project import is_project, read_project

    given: Any = source[0] if len(source) == 1 else source
    if is_project(given):  # which may name the output
        given, options = read_project(given, options | {"out": out})
        out = options.pop("out", None)
    if not options.get("dry_run"):
        _needs_output(out, "dem.tif")
    job = follow(distpu.submit(given, out, **options))
    if options.get("dry_run"):
        _print_estimate(job._raster().attrs)
    else:
        _print_summary(out, job)


def _fill(source: str, out: str | None = None, **options: Any) -> None:
    from distpu._api.fill import submit_fill

    job = submit_fill(source, _needs_output(out, "filled.tif"), **options)
    _print_summary(out, follow(job))


def _fit(source: list[str], out: str | None = None, overwrite: bool = False, **options: Any) -> None:
    from distpu._io.store.surface_file import check_may_write

    out = _needs_output(out, "surface.distpu")
    check_may_write(out, overwrite)
    with _watching():
        surface = distpu.fit(source[0] if len(source) == 1 else source, **options)
    surface.save(out, overwrite=overwrite)
    report = surface._fitted_surface.report
    text = f"Wrote {out}: {counted(report['points'], 'point')}, {counted(report['patches'], 'patch')}."
    _OUTPUT.get().result(text + _expected_error(report), out=out, report=report)


def _sample(source: str, table: str, out: str | None = None, **options: Any) -> None:
    from distpu._cli.sample import sample

    for line in sample(source, table, _needs_output(out, "sampled.csv"), **options):
        _OUTPUT.get().result(line)


def _ground(source: list[str], out: str | None = None, **options: Any) -> None:
    with _watching():
        is_ground = distpu.find_ground(source, _needs_output(out, "classified.laz"), **options)
    points, ground = len(is_ground), int(is_ground.sum())
    text = f"Wrote {out}: {counted(points, 'point')}, {ground:,} of them ground."
    _OUTPUT.get().result(text, out=out, points=points, ground=ground)


def _volume(source: str, **options: Any) -> None:
    from distpu._cli.volume import report_volume

    with _watching():
        measured, lines = report_volume(source, **options)
    for note in measured.notes:
        _OUTPUT.get().note(note)
    rows = measured.table.reset_index().to_dict("records")
    _OUTPUT.get().result("\n".join(lines), table=rows, units=measured.table.attrs["units"])


def _print_summary(out: str | None, job: distpu.Job) -> None:
    from distpu._io.outputs.export import read_report

    assert out is not None
    report, (rows, columns) = read_report(out)
    text = f"Wrote {out}: {columns:,} x {rows:,} cells, {report['cells']:,} filled"
    if report["cells"]:
        least, greatest = figures_of_range(*report["z_range"])
        text += f", z from {least} to {greatest}; {counted(report['patches'], 'patch')}"
        unusual = [
            f"{count:,} {name}" for name, count in report["statuses"].items() if count and name != "ok"
        ]
        text += f" ({', '.join(unusual)})" if unusual else ""
    _OUTPUT.get().result(
        f"{text}; {duration(job.status().seconds)}.{_expected_error(report)}", out=out, report=report
    )


def _expected_error(report: Mapping[str, Any]) -> str:
    """Give the sentence that ends a result's line, if anything was interpolated."""
    error = report.get("expected_rmse")
    return "" if error is None else f" Expected RMSE: {figure(error, 3)}."


def _print_estimate(estimate: dict[str, Any]) -> None:
    from distpu._stages.planning.budget import format_bytes

    (rows, columns), (dx, dy) = estimate["shape"], estimate["spacing"]
    table = _as_table(
        {
            "points": f"{estimate['points']:,}",
            "grid": f"{columns:,} x {rows:,} cells of {figure(dx)} x {figure(dy)}",
            "patches": f"about {estimate['patches']:,}",
            "tasks": f"about {estimate['tasks']:,}",
            "memory": f"about {format_bytes(estimate['memory_bytes'])}",
            "disk": f"about {format_bytes(estimate['disk_bytes'])}, if every cell is filled",
            "time": f"about {duration(estimate['seconds'])}",
        }
    )
    _OUTPUT.get().result(table, estimate=estimate)


def _as_table(rows: dict[str, Any]) -> str:
    width, printed = max(map(len, rows)), []
    for name, value in rows.items():
        if value not in ([], {}, ""):
            lines = value if name in ("notes", "strays", "inputs") else [value]
            if name == "sources":
                lines = [_source_in_words(number, entry) for number, entry in enumerate(value, 1)]
            if name in ("used", "skipped_by_reason"):
                lines = [f"{count:,}: {what}" for what, count in value.items()]
            for number, line in enumerate(lines):
                printed.append(f"{'' if number else name:{width}}  {_in_words(line)}")
    return "\n".join(printed)


def _source_in_words(number: int, source: dict[str, Any]) -> str:
    figures = [
        f"{key} {figure(source[key], 4)}"
        for key in ("offset", "offset_std", "uncertainty")
        if source[key] is not None
    ]
    used = f"{source['used']:,} of {source['points']:,} points used"
    return ", ".join([f"{number}: {source['name']}", used, *figures])


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_in_words(item)}" for name, item in value.items())
    if isinstance(value, list):
        return " ".join(map(_in_words, value))
    return figure(value, 10) if isinstance(value, float) else "none" if value is None else str(value)


def _info(source: list[str], **options: Any) -> None:
    as_json = options.pop("json", False)
    described = distpu.info(source[0] if len(source) == 1 else source, **options)
    if as_json:
        write_line(sys.stdout, json.dumps(described, indent=1))
    else:
        from distpu._geo.crs import crs_label, parse_crs

        crs = parse_crs(described.get("crs"))
        _OUTPUT.get().result(_as_table(described | ({"crs": crs_label(crs)} if crs else {})))


def _validate(source: list[str], **options: Any) -> None:
    as_json = options.pop("json", False)
    with _watching():
        table = distpu.validate(source[0] if len(source) == 1 else source, **options)
    _OUTPUT.get().note(f"Held out: {table.attrs['split']}.")
    formats = {"coverage": "{:.1%}".format, "points": "{:,}".format}
    text = (
        table.to_json(orient="index", indent=1, double_precision=15)
        if as_json
        else table.to_string(float_format=lambda value: figure(value, 4), formatters=formats, na_rep="-")
    )
    _OUTPUT.get().result(text, table=table.rename_axis("method").reset_index().to_dict("records"))


def _plot(source: str, out: str | None = None, **options: Any) -> None:
    distpu.plot(source, _needs_output(out, "relief.png"), **options)
    _OUTPUT.get().result(f"Wrote {out}.")


def _demo(out: str = "distpu-demo") -> None:
    from distpu._cli.demo import run_demo

    for line in run_demo(out, follow):
        _OUTPUT.get().result(line)


_COMMANDS: dict[str, Any] = {
    "demo": _demo,
    "grid": _grid,
    "fill": _fill,
    "fit": _fit,
    "sample": _sample,
    "ground": _ground,
    "validate": _validate,
    "volume": _volume,
    "info": _info,
    "plot": _plot,
}
