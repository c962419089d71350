"""A job's output and the working folder beside it, from the first check to the final move.

A job builds its result in the *working folder*, OUTPUT.partial, and then *publishes* it: it moves the result
to the output's own path. The working folder holds these files, where JOB is a digest of the job's identity.

| name | holds |
|---|---|
| `job.json` | the *manifest*: the format of the folder, JOB, and the job's identity |
| `lock` | the claim of the process that runs the job |
| `run` | a token that is new for each run, by which workers check that they see the same folder |
| `status.json`, `cancel` | the job's progress, and another process's request that it stop |
| `JOB/` | the records of the finished tasks, and the result as `result.FORMAT` |
| `JOB/moving`, `JOB/moved` | nothing: they mark the start and, in an object store, the end of publishing |
| `*.old` | a replaced zarr store, or the records of a published job, until they are deleted |

A job may be killed at any moment. The next run tells from these files which state it had reached.

| state | sign | method that tests it |
|---|---|---|
| begun | the manifest exists | `is_begun` |
| moving | `moving` exists | `is_moving` |
| published, on a disk | `moving` exists, and the result has left `JOB/` | `was_published` |
| published, in an object store | `moved` exists | `was_published` |

The signs of the earlier states remain in the later ones. A job that is killed while it moves a zarr store can
leave the output itself in one of two broken states. On a disk, the old store may have been moved out, and the
new one not yet in; `_undo_interrupted_move` mends that. In an object store, the output may be *half copied*.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from distpu._errors import InputError, check_format
from distpu._io.locations import (
    Location,
    absolute,
    exists,
    filesystem,
    first_to_overlap,
    is_remote,
    read_bytes,
    remove_tree,
    write_atomically,
)
from distpu._io.outputs import mosaic, zarr_store
from distpu._io.outputs.export import READ_BY_GDAL, is_raster_output, output_format
from distpu._io.outputs.mosaic import listed_tiles, tiles_folder, tiles_in
from distpu._io.outputs.zarr_store import REPLACING, REPLACING_TEXT
from distpu._io.rasters.labelled import close_netcdf
from distpu._io.store.identity import READING, differences
from distpu._io.store.lock import Lock
from distpu._io.windows import check_room_for_names, when_free
from distpu._wording import spell

WORK_FORMAT = 4
# The length of the longest path within the working folder. It is a half-written file of a zarr store's
# patch table.
_LONGEST_WORKING_NAME = 96
_ROOT_METADATA = (".zgroup", ".zattrs", ".zmetadata")
# The names that a working folder may hold without a manifest. They are left by a job that was killed while it
# cleared up, or by a task that ran on after its job had ended.
_LEFTOVER = re.compile(r"lock|run|cancel|status\.json|[0-9a-f]{16}(\.old)?|\.[0-9a-f]{32}\.partial|\.nfs\w+")


def work_folder(out: Location) -> str:
    return f"{absolute(out)}.partial"


def read_manifest(folder: str) -> dict[str, Any] | None:
    """Give the manifest of the unfinished job in a working folder, or None if there is none."""
    try:
        manifest = json.loads(read_bytes(f"{folder}/job.json"))
        version = manifest["distpu_format"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    check_format(version, WORK_FORMAT, f"The unfinished job in {folder}")
    return manifest


def is_being_moved(out: Location) -> bool:
    """Tell whether an unfinished job has begun to put its result at this output."""
    manifest = read_manifest(work_folder(out))
    return manifest is not None and exists(f"{work_folder(out)}/{manifest['job']}/moving")


class Destination:
    """The place where a job writes: its output and its working folder.

    A job calls `claim`, writes its records and its result, and calls `publish`. It ends with `discard`, or
    with `release` if the working files are to be kept. The output stays as it is until `publish`, unless
    `claim` must mend what a killed job left there.
    """

    def __init__(self, out: Location, inputs: Sequence[str], overwrite: bool, update: bool = False) -> None:
        self.format = output_format(out)
        self.url = absolute(out)
        self.folder = work_folder(out)
        self.overwrite = overwrite
        self.is_update = update
        if "::" in self.url and not is_remote(self.url):
            raise InputError(
                f'The output {self.url} has "::" in its path, which zarr takes for a chain of URLs. '
                "Choose another output."
            )
        # `_path` and `_work` are `url` and `folder` as the file system names them, without a protocol.
        self._system, self._path = filesystem(self.url)
        self._work = f"{self._path}.partial"
        self._lock: Lock | None = None
        parents = () if is_remote(self.url) else Path(self.url).parents
        self._new_parents = [parent for parent in parents if not os.path.lexists(parent)]
        self.job = ""  # the job's name, once `claim` has been called
        self.token = uuid.uuid4().hex.encode()  # tells this run from any other
        self.format_found = WORK_FORMAT  # the format of the working folder that this job resumes
        # A GIS saves such files beside a raster. GDAL would apply them to the new one, so they are removed.
        self._sidecars = (".aux.xml", ".ovr", ".msk") if self.format in READ_BY_GDAL else ()
        self._tiles = tiles_folder(self.url) if self.format == "mosaic" else None
        self.paths = [self.url, self.folder]  # all that the job writes
        if self._tiles:
            self.paths.append(self._tiles)
        sidecar_urls = [self.url + suffix for suffix in self._sidecars]
        if source := first_to_overlap(inputs, (*self.paths, *sidecar_urls)):
            raise InputError(f"The output {self.url} would overwrite the input {source}. Choose another.")
        try:
            self._check_replaceable()
        except InputError:
            raise
        except Exception as error:  # each store's library has errors of its own
            raise InputError(
                f"The output {self.url} cannot be reached ({error}). Check the path and the credentials."
            ) from error

    @property
    def records(self) -> str:
        """The folder of the job's records.

        It is named after the job, so that a late task of a discarded job cannot write into it.
        """
        return f"{self.folder}/{self.job}"

    @property
    def new_tiles(self) -> str:
        """Where a mosaic's tiles wait until it is published."""
        return f"{self.records}/tiles"

    @property
    def ledger(self) -> str:
        """Where a published zarr store or mosaic keeps its ledger."""
        return f"{self._tiles}/{mosaic.LEDGER}" if self._tiles else f"{self.url}/{zarr_store.LEDGER}"

    @property
    def new_ledger(self) -> str:
        """Where the new ledger waits until the result is published."""
        return f"{self.records}/ledger" if self._tiles else f"{self.records}/result.zarr/{zarr_store.LEDGER}"

    def claim(self, identity: dict[str, Any]) -> bool:
        """Lock the working folder for this job. Tell whether the job resumes an earlier run."""
        identity = json.loads(json.dumps(identity))
        self.job = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        if self._holds_foreign_files() and read_manifest(self.folder) is None:
            raise InputError(
                f"{self.folder} is needed for working files, but holds something else. "
                "Move it, or choose another output."
            )
        try:
            self._make_folder(self.folder)
            self._lock = Lock(f"{self.folder}/lock", self.url)
            if not is_remote(self.url):
                check_room_for_names(self.folder, _LONGEST_WORKING_NAME, self.url)
            return self._adopt(identity)
        except BaseException as error:
            with contextlib.suppress(OSError):
                # A folder that has no manifest holds nothing that a later run could resume.
                if self._lock and not self._system.exists(f"{self._work}/job.json"):
                    self._clear()
            self.release()
            if not isinstance(error, OSError):
                raise
            raise InputError(f"{self.url} cannot be written: {error}. Choose another output.") from error

    def _adopt(self, identity: dict[str, Any]) -> bool:
        """Keep the locked folder's files if this job can resume from them, or else clear it.

        Tell whether they were kept.
        """
        earlier = read_manifest(self.folder)
        self.format_found = earlier["distpu_format"] if earlier else WORK_FORMAT
        ignored = READING if self.format_found < WORK_FORMAT else ()
        if earlier and not differences(earlier["identity"], identity, ignored):
            # It is the same job, though another release may have named it otherwise.
            self.job = earlier["job"]
        self._check_replaceable()  # again, since the lock now keeps any other job from finishing meanwhile

        is_resumed = False
        if earlier:
            self._undo_interrupted_move(earlier["job"])
            if earlier["job"] == self.job:
                was_result_removed = self.was_published() and not is_raster_output(self.url)
                is_resumed = not was_result_removed
            else:
                self._abandon_other_job(earlier, identity)
        if not is_resumed:
            self._clear()
            self.format_found = WORK_FORMAT

        self._remove(f"{self._work}/cancel")
        write_atomically(f"{self.folder}/run", self.token)
        # A folder of an older format may hold a finished result, so the caller decides whether to begin anew.
        if self.format_found == WORK_FORMAT:
            self.begin(identity)
        return is_resumed

    def _abandon_other_job(self, manifest: dict[str, Any], identity: dict[str, Any]) -> None:
        """Remove what a different, unfinished job has half copied to the output.

        Raise an InputError if the user has not allowed that job to be discarded.
        """
        if not self.overwrite:
            changes = differences(manifest["identity"], identity)
            raise InputError(
                f"{self.folder} holds an unfinished job that differs from this one: "
                f"{'; '.join(changes)}. Run it as before to resume it, or add "
                f"{spell('overwrite', True)} to discard it."
            )
        if self._is_half_copied(manifest["job"]):
            self._remove(self._path)

    def begin(self, identity: dict[str, Any]) -> None:
        """Write this job's manifest in the current format, and delete any records of an older format."""
        if self.format_found < WORK_FORMAT:
            self._remove(f"{self._work}/{self.job}")
        manifest = {"distpu_format": WORK_FORMAT, "job": self.job, "identity": identity}
        write_atomically(f"{self.folder}/job.json", json.dumps(manifest, indent=1).encode())
        self._make_folder(self.records)

    def _undo_interrupted_move(self, job: str) -> None:
        """Put the old result back, if a job was killed between moving it out and moving the new one in."""
        old = Path(f"{self._work}/{job}.old")
        new = Path(f"{self._work}/{job}/result.zarr")
        if not is_remote(self.url) and old.exists() and new.exists() and not os.path.lexists(self._path):
            old.rename(self._path)

    def _is_half_copied(self, job: str) -> bool:
        """Tell whether the output is a remote zarr store that `job` had not finished copying into place."""
        return (
            is_remote(self.url)
            and self.format == "zarr"
            and self._system.exists(f"{self._work}/{job}/moving")
            and not self._system.exists(f"{self._path}/.zmetadata")
        )

    def free_bytes(self) -> int | None:
        """Give the free space on the output's disk, or None for an object store."""
        if is_remote(self.url):
            return None
        nearest_folder = next(folder for folder in Path(self.url).parents if folder.exists())
        return shutil.disk_usage(nearest_folder).free

    def used_bytes(self) -> int:
        """Give the space that this job's records already take on a disk."""
        if not self.job or is_remote(self.url):
            return 0
        used = 0
        for path in Path(self.records).rglob("*"):
            with contextlib.suppress(FileNotFoundError):
                used += path.stat().st_size
        return used

    def check_lock(self) -> None:
        """Raise an InputError if this job has lost its lock."""
        if self._lock and not self._lock.is_ours():
            raise InputError(
                f"This job no longer holds {self.url}: another took it over, or {self.folder} was deleted. "
                "Wait for the other, or run this one again."
            )

    def was_published(self) -> bool:
        """Tell whether an earlier run has put the whole result in place."""
        records = self.records
        if is_remote(self.url):
            return exists(f"{records}/moved")
        return exists(f"{records}/moving") and not exists(f"{records}/result.{self.format}")

    def is_moving(self) -> bool:
        """Tell whether an earlier run began to put its result in place. It may also have finished."""
        return self._system.exists(f"{self._work}/{self.job}/moving")

    def is_begun(self) -> bool:
        """Tell whether the working folder holds an unfinished job, which may be a different one."""
        return read_manifest(self.folder) is not None

    def has_records(self, prefix: str | tuple[str, ...]) -> bool:
        """Tell whether the job has a record whose name starts with this prefix, or with one of these."""
        folder = f"{self._work}/{self.job}"
        names = self._system.ls(folder, detail=False) if self._system.exists(folder) else []
        return any(Path(name).name.startswith(prefix) for name in names)

    def publish(self) -> None:
        """Move the finished result from the working folder into place."""
        self.check_lock()
        result = f"{self._work}/{self.job}/result.{self.format}"
        # This raises if the result is missing. With `moving` written, the next run would think it published.
        self._system.info(result)
        self._check_replaceable()
        for sidecar in (self._path + suffix for suffix in self._sidecars):
            if self._system.isfile(sidecar):
                self._remove(sidecar)
        write_atomically(f"{self.records}/moving", b"")
        if self._tiles:
            self._move_tiles(self._tiles)
        if not is_remote(self.url):
            self._move(Path(result))
            return
        if self.format == "zarr":
            self._copy_zarr_store(result)
        else:
            self._system.cp_file(result, self._path)
        write_atomically(f"{self.records}/moved", b"")

    def _copy_zarr_store(self, result: str) -> None:
        """Replace the output by a copy of a zarr store, since an object store cannot rename.

        The old metadata is removed first and the new is copied last, so that nobody opens half a store.
        """
        notice = f"{self._path}/{REPLACING}"
        self._system.pipe_file(notice, REPLACING_TEXT.encode())
        for name in reversed(_ROOT_METADATA):
            self._remove(f"{self._path}/{name}")
        for path in self._system.ls(self._path, detail=False):
            if path.rstrip("/") not in (notice, self._path):
                self._remove(path)
        names = [path.removeprefix(f"{result}/") for path in self._system.find(result)]
        contents = [name for name in names if name not in _ROOT_METADATA]
        for group in (contents, _ROOT_METADATA):
            sources = [f"{result}/{name}" for name in group]
            targets = [f"{self._path}/{name}" for name in group]
            self._system.copy(sources, targets)
        self._remove(notice)

    def _move_tiles(self, folder: str) -> None:
        """Move a mosaic's new tiles into `folder`, beside those of any earlier mosaic.

        A new tile replaces an old one only where tiles are named by their corner.
        """
        names = list(tiles_in(self.new_tiles))
        self._make_folder(folder)
        self._remove(filesystem(self.ledger)[1])  # the old ledger does not describe the new tiles
        if not is_remote(folder):
            for name in names:
                tile = Path(folder, name)
                when_free(tile, partial(shutil.move, Path(self.new_tiles, name), tile))
        elif names:
            source, target = filesystem(self.new_tiles)[1], filesystem(folder)[1]
            self._system.copy([f"{source}/{name}" for name in names], [f"{target}/{name}" for name in names])

    def finish_mosaic(self) -> None:
        """Once a mosaic is published, give it its ledger, and remove the tiles that it does not list."""
        if not self._tiles:
            return
        if exists(self.new_ledger):
            write_atomically(self.ledger, read_bytes(self.new_ledger))
        for name in tiles_in(self._tiles).keys() - listed_tiles(self.url).values():
            self._remove(filesystem(f"{self._tiles}/{name}")[1])

    def drop_new_tiles(self, names: Iterable[str]) -> None:
        """Remove some of the tiles that wait to be published."""
        for name in names:
            self._remove(filesystem(f"{self.new_tiles}/{name}")[1])

    def _check_tiles_folder(self, folder: str) -> None:
        """Raise an InputError if a new mosaic may not put its tiles in this folder."""
        system, path = filesystem(folder)
        if system.isfile(path):
            raise InputError(
                f"{folder} is needed for the mosaic's tiles, but is a file. Move it, or choose another "
                "output."
            )
        if tiles_in(folder) and not (self.overwrite or self.is_begun()):
            raise InputError(
                f"{folder} holds the tiles of another mosaic. Add {spell('overwrite', True)} to delete "
                "them, or choose another output."
            )

    def _move(self, result: Path) -> None:
        """Rename the result to the output, on a disk. An old zarr store is first moved out of the way."""
        for draft in result.glob("patches/**/.*.partial"):  # half written by a worker that was killed
            draft.unlink(missing_ok=True)
        if self.format == "zarr" and os.path.lexists(self._path):
            self._remove(f"{self.records}.old")
            when_free(self.url, lambda: Path(self._path).rename(f"{self.records}.old"))
        if self.format == "netcdf":
            close_netcdf(self.url)
        try:
            when_free(self.url, lambda: result.replace(self._path))
        except OSError:
            self._undo_interrupted_move(self.job)
            raise

    def release(self) -> None:
        """Give up the lock. Remove the working folder, and any parents made for it, if they are empty."""
        if self._lock:
            self._lock.release()
        if not is_remote(self.url):
            with contextlib.suppress(OSError):
                Path(self.folder).rmdir()
                for parent in self._new_parents:  # these are empty only if nothing was published
                    parent.rmdir()

    def set_records_aside(self) -> str | None:
        """End a published job, and give the folder in which its records now wait to be deleted.

        The folder has a new name, so that a task which deletes late cannot harm a later run of the same job.
        Gives None where it cannot be renamed, as in an object store.
        """
        if is_remote(self.url):
            return None
        aside = f"{self.folder}/{self.token.decode()[:16]}.old"
        self._remove(f"{self._work}/job.json")
        try:
            Path(self.records).rename(aside)
        except OSError:  # on Windows, while a file in it is open
            return None
        return aside

    def discard(self) -> None:
        """Remove the working files, and release the output."""
        self._clear()
        self.release()

    def _clear(self) -> None:
        """Remove everything in the working folder but the lock."""
        # The manifest goes first, so that a half-deleted job is never resumed.
        self._remove(f"{self._work}/job.json")
        for path in self._listing():
            if not path.endswith("/lock"):
                self._remove(path)

    def _listing(self) -> list[str]:
        return self._system.ls(self._work, detail=False) if self._system.exists(self._work) else []

    def _holds_foreign_files(self) -> bool:
        """Tell whether the working folder holds anything but what an ended job may leave behind."""
        return not all(_LEFTOVER.fullmatch(Path(path).name) for path in self._listing())

    def _remove(self, path: str) -> None:
        if is_remote(self.url):
            if self._system.exists(path):
                remove_tree(self._system, path)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path, ignore_errors=True)  # a task of an ended job may still be writing there
        else:
            when_free(path, lambda: Path(path).unlink(missing_ok=True))

    def _make_folder(self, url: str) -> None:
        if not is_remote(url):
            Path(url).mkdir(parents=True, exist_ok=True)

    def _check_replaceable(self) -> None:
        """Raise an InputError if publishing would destroy something that this job may not replace."""
        if not self._system.exists(self._path):
            if self._tiles:
                self._check_tiles_folder(self._tiles)
            if not self.overwrite:
                self._check_no_sidecars()
            return
        earlier = read_manifest(self.folder)
        earlier_job = earlier["job"] if earlier else None
        # Before `claim`, this job has no name, and so it may still prove to be the earlier one.
        may_resume = earlier_job is not None and self.job in ("", earlier_job)
        if earlier_job and (may_resume or self.overwrite) and self._is_half_copied(earlier_job):
            return
        if not is_raster_output(self.url):
            raise InputError(
                f"{self.url} exists and is not a raster, so not even {spell('overwrite', True)} replaces it. "
                "Choose another output."
            )
        # What a killed job has itself put in place needs no --overwrite.
        is_its_own = may_resume and self._system.exists(f"{self._work}/{earlier_job}/moving")
        if not (self.overwrite or self.is_update or is_its_own):
            raise InputError(
                f"{self.url} exists. Add {spell('overwrite', True)} to replace it, or choose another output."
            )

    def _check_no_sidecars(self) -> None:
        for suffix in self._sidecars:
            if self._system.isfile(self._path + suffix):
                raise InputError(
                    f"{self.url}{suffix} exists, and GDAL would apply it to the new raster. Add "
                    f"{spell('overwrite', True)} to delete it, or choose another output."
                )
