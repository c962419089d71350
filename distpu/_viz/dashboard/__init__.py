"""A job in a notebook: a live map where anywidget is installed, and plain text elsewhere."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError, require
from distpu._runtime.cluster import in_notebook
from distpu._viz.dashboard.map_state import MapState

if TYPE_CHECKING:
    from distpu._api.job import Job

__all__ = ["MapState", "mimebundle", "show"]


def mimebundle(job: Job, **options: Any) -> dict[str, Any]:
    """Give what Jupyter shows for a job. Every view of one job shares one widget."""
    try:
        require("anywidget", "jupyter", "The dashboard")
        if job._dashboard is None:
            job._dashboard = importlib.import_module(f"{__name__}.feed").follow(job)
        # A saved notebook may show this text long after the job has ended.
        text = "distpu: this dashboard needs its kernel." if in_notebook() else repr(job)
        return {**job._dashboard._repr_mimebundle_(**options)[0], "text/plain": text}
    except InputError as error:
        return {"text/plain": f"{job!r}\n{error}"}
    except Exception as error:  # a fault in the dashboard must not affect the job
        return {"text/plain": f"{job!r}\nThe dashboard failed, which does not affect the job: {error!r}"}


def show(job: Job) -> None:
    """Display a job's dashboard, and after it the still picture that a saved notebook keeps."""
    from IPython.display import display

    if job._session and job._session.is_dry_run:
        display({"text/plain": "distpu: a dry run has no map. Its result() gives the estimate."}, raw=True)
        return
    display(mimebundle(job), raw=True)
    if job._dashboard is not None and in_notebook():
        job._dashboard.still.show()
