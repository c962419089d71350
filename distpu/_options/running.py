"""The options that say where a job runs, and how `validate` holds points out."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._options.kinds import (
    FITTERS,
    Group,
    a_count,
    a_length,
    declare,
    requiring,
)
from distpu._wording import spell

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False)
class RunOptions(Group):
    """Where a job runs and what it leaves. None of these changes a raster."""

    TITLE = "running"

    client: Any = declare(
        f"{FITTERS} fill",
        None,
        "the client of the Dask cluster to run on. By default the job uses Dask's current client or "
        "configured scheduler. If there is neither, it runs on this machine",
        python_type="distributed.Client",
        check=requiring(
            lambda client: hasattr(client, "scheduler_info"), "a distributed.Client, not its address"
        ),
        affects_result=False,
    )
    scheduler: str | os.PathLike[str] | None = declare(
        "grid fill",
        "ADDRESS",
        "the address of a Dask scheduler, or its scheduler file",
        python_type="str or path-like",
        check=requiring(
            lambda address: isinstance(address, str | os.PathLike) and address,
            "a scheduler file, or an address: tls://host:8786",
        ),
        affects_result=False,
    )
    workers: int | None = declare(
        f"{FITTERS} fill",
        "N",
        "the number of threads on this machine. By default there is one for each core",
        **a_count("a whole number of threads, 1 or more"),
        affects_result=False,
    )
    patches_per_task: int | None = declare(
        "grid",
        "N",
        "the number of patches in each Dask task. It never changes the raster",
        **a_count("a whole number, 1 or more"),
        affects_result=False,
    )
    suspects: str | os.PathLike[str] | None = declare(
        "grid fit fill",
        "CSV",
        "a CSV file in which to list the outliers, with their residuals and their rows in the input",
        python_type="str or path-like",
        affects_result=False,
    )
    corrections: str | os.PathLike[str] | None = declare(
        FITTERS,
        "CSV",
        "a CSV file in which to list what levelling adds to each line",
        python_type="str or path-like",
        affects_result=False,
    )
    overwrite: bool = declare(
        "grid fill plot sample ground",
        None,
        "replace an existing output, or discard an unfinished job that has other settings",
        default=False,
        affects_result=False,
    )
    update: bool = declare(
        "grid",
        None,
        "bring an existing .zarr or .vrt output up to date with its inputs. Only what a new, changed or "
        "removed file touches is redone. If there is no output yet, it is made",
        default=False,
        affects_result=False,
    )
    compute: bool = declare(
        "grid",
        None,
        "whether to make the cells now. If not, the survey is only calibrated, and the result is a Dataset "
        "of Dask arrays, which fit and blend patches when their cells are asked for",
        default=True,
        affects_result=False,
        is_python_only=True,
    )
    dry_run: bool = declare(
        "grid",
        None,
        "estimate the job's size and cost, and write nothing",
        default=False,
        affects_result=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        named = [spell(name) for name in ("client", "scheduler", "workers") if name in self.changed()]
        if len(named) > 1:
            raise InputError(f"Both {named[0]} and {named[1]} were given. Each says where to run: keep one.")


@dataclass(frozen=True, eq=False)
class SplitOptions(Group):
    """How `validate` chooses the points to hold out."""

    TITLE = "split"

    block_size: float | None = declare(
        "validate",
        "D",
        "the side of the held-out blocks. A plain number is in the unit of the CRS. If that is degrees, "
        "give metres. You may add a unit, as in 500m, or on degrees 1arcmin. The default is four times the "
        "mean distance between points",
        **a_length("xy", "a length above 0, such as 500 or 2km", lambda side: side > 0),
    )
