"""The *preflight*: a check that a cluster's processes have this same distpu, and see the same files."""

from __future__ import annotations

import importlib.util
import os
import platform
from dataclasses import dataclass, field
from typing import Any

from distpu._io.locations import describe_location, filesystem, is_remote, read_bytes, version_in
from distpu._io.network import is_web
from distpu._runtime.tasks import BUILD, ClusterError

_HOW_TO_SHARE = "Put the input and the output on a disk that every worker mounts at the same path, or on S3."


@dataclass(frozen=True)
class Needs:
    """What a job asks of every worker."""

    inputs: dict[str, int | None] = field(default_factory=dict)  # by URL: a file's size, or None
    folder: str | None = None  # the working folder
    token: bytes = b""  # the content of its file `run`, which another folder with the same path lacks
    libraries: tuple[str, ...] = ()


def size_of(url: str) -> int | None:
    """Give the size of a file, or None for a folder. Raise FileNotFoundError if there is neither."""
    if is_web(url) and url.endswith(".zarr"):
        return None  # a web server need not list its folders
    if (described := describe_location(url)) is None:
        raise FileNotFoundError(url)
    return described["size"] if described["type"] == "file" else None


def version_of(url: str) -> object:
    """Give a value that changes when a file is rewritten. It is None for a folder, or after an error."""
    system, path = filesystem(url)
    try:
        described = system.info(path)
    except OSError:
        return None
    return version_in(described) if described["type"] == "file" else None


def check_scheduler(client: Any) -> None:
    _compare_pythons("the scheduler", client.run_on_scheduler(platform.python_version))
    _compare_builds("the scheduler", client.run_on_scheduler(_build_reader()))


def check_worker(client: Any, address: str, needs: Needs) -> None:
    """Raise a ClusterError if the worker cannot run the job. A worker that has just died is passed over."""

    def answers(*call: Any) -> list[Any]:
        return list(client.run(*call, workers=[address], on_error="ignore").values())

    for version in answers(platform.python_version):
        _compare_pythons(f"the worker at {address}", version)
        for build in answers(_build_reader()):
            _compare_builds(f"the worker at {address}", build)
            for fault in filter(None, answers(_find_fault, needs)):
                raise ClusterError(f"The worker at {address} {fault}")


def _compare_pythons(who: str, version: str) -> None:
    """Raise a ClusterError if another process has a different minor version of Python.

    This check must come first. It sends only a function's name, whereas the next sends bytecode, which would
    crash a different Python.
    """
    if version.split(".")[:2] != platform.python_version().split(".")[:2]:
        raise ClusterError(
            f"This is Python {platform.python_version()}, but {who} has Python {version}. "
            "Use the same on the client, the scheduler and every worker."
        )


def _build_reader() -> Any:
    """Give a function that tells which distpu is installed in the process that calls it."""

    def read_build() -> str:  # local, so that it is sent whole to processes that lack distpu
        try:
            from distpu._runtime.tasks import BUILD
        except Exception as error:
            return f"no usable distpu ({error})"
        return f"distpu {BUILD}"

    return read_build


def _compare_builds(who: str, installed: str) -> None:
    if installed != f"distpu {BUILD}":
        raise ClusterError(
            f"This is distpu {BUILD}, but {who} has {installed}. "
            "Install the same distpu on the scheduler and every worker, and restart them."
        )


def _find_fault(needs: Needs) -> str | None:
    """Say what keeps this worker from the job, as the end of a sentence. Give None if all is well."""
    for library in needs.libraries:
        if importlib.util.find_spec(library) is None:
            return f'lacks {library}. In the distpu checkout there, run: pip install ".[raster]"'
    url: str | None = None
    try:
        for url, size in needs.inputs.items():
            if size_of(url) != size:
                return f"sees a different file at {url}. {_HOW_TO_SHARE}"
        if url := needs.folder:
            if read_bytes(f"{url}/run") != needs.token:
                return f"sees a different folder at {url}. {_HOW_TO_SHARE}"
            if not (is_remote(url) or os.access(url, os.W_OK)):
                return f"may not write to {url}. Run the workers as the user who starts the job."
    except Exception as error:
        return f"cannot reach {url} ({type(error).__name__}: {error}). {_HOW_TO_SHARE}"
    return None
