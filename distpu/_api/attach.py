"""`distpu.attach`: following a job that another process runs, or has run.

A job that writes a file keeps its status and its records in a working folder beside that file. The `Job` that
is made here reads that folder, and runs nothing itself.
"""

from __future__ import annotations

from distpu._api.job import Job
from distpu._call import as_call
from distpu._errors import keeping_secrets
from distpu._io.locations import Location
from distpu._runtime.watch import Watch


@as_call()
@keeping_secrets()
def attach(out: Location) -> Job:
    """Follow the job that is writing `out`, or look at a job that has finished.

    The job may belong to the command line, to another notebook or to another machine. This process only
    needs to be able to reach `out`.

    Parameters
    ----------
    out : str or os.PathLike
        The path or URL that the job was given as its output.

    Returns
    -------
    job : Job
        It gives the status and the result, and can cancel the job. A notebook shows it as the dashboard.

    Raises
    ------
    InputError
        If no job has written `out`, and none is writing it.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> raster = distpu.grid(survey, "dem.zarr", spacing=500)
    >>> distpu.attach("dem.zarr").status().state
    'done'
    """
    return Job(Watch.of_output(out))
