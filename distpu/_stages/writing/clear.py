"""Deleting the records of a finished job. The workers do it, because a large job has gigabytes of them."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Workspace
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task

FILES_PER_TASK = 128


def delete_files(workspace: Workspace, folder: str, names: list[str]) -> tuple[Summary, Arrays]:
    for name in names:
        with contextlib.suppress(OSError):  # the driver deletes whatever is left
            Path(folder, name).unlink()
    return {}, {}


def delete_records(runner: Runner, folder: str) -> None:
    """Delete the files in a folder on a disk. If they are only a few, they are left to the driver."""
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries]
    tasks = [
        Task(f"delete-{first}", (folder, names[first : first + FILES_PER_TASK]))
        for first in range(0, len(names), FILES_PER_TASK)
    ]
    if len(tasks) > 1:
        runner.try_quietly(delete_files, tasks)
