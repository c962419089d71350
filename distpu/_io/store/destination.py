"""An output and the working folder beside it, from the first check to the final move."""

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
_LONGEST_WORKING_NAME = 96  # from the working folder to a draft in a zarr store's patch table
_ROOT_METADATA = (".zgroup", ".zattrs", ".zmetadata")
# What a job that was killed while clearing up, or one of its straggling tasks, can leave behind.
_LEFTOVER = re.compile(r"lock|run|cancel|status\.json|[0-9a-f]{16}(\.old)?|\.[0-9a-f]{32}\.partial|\.nfs\w+")


def work_folder(out: Location) -> str:
    return f"{absolute(out)}.partial"


def read_manifest(folder: str) -> dict[str, Any] | None:
    """What the unfinished job in a working folder is, if there is one."""
    try:
        manifest = json.loads(read_bytes(f"{folder}/job.json"))
        version = manifest["distpu_format"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    check_format(version, WORK_FORMAT, f"The unfinished job in {folder}")
    return manifest


def is_being_moved(out: Location) -> bool:
    """Whether a job was stopped while it put its finished result in place."""
    manifest = read_manifest(work_folder(out))
    return manifest is not None and exists(f"{work_folder(out)}/{manifest['job']}/moving")


class Destination:
    """Until `publish`, nothing at the output's own path is touched."""

    def __init__(self, out: Location, inputs: Sequence[str], overwrite: bool, update: bool = False) -> None:
        self.format = output_format(out)
        self.url, self.folder, self.overwrite = absolute(out), work_folder(out), overwrite
        self.is_update = update
        if "::" in self.url and not is_remote(self.url):
            raise InputError(
                f'The output {self.url} has "::" in its path, which zarr takes for a chain of URLs. '
                "Choose another output."
            )
        self._system, self._path = filesystem(self.url)
        self._work = f"{self._path}.partial"
        self._lock: Lock | None = None
        parents = () if is_remote(self.url) else Path(self.url).parents
        self._new_parents = [parent for parent in parents if not os.path.lexists(parent)]
        self.job, self.token = "", uuid.uuid4().hex.encode()
        self.format_found = WORK_FORMAT  # that of the job that this one resumes
        # GDAL would prefer what a GIS saved for an earlier file of this name, so those go too.
        self._sidecars = (".aux.xml", ".ovr", ".msk") if self.format in READ_BY_GDAL else ()
        self._tiles = tiles_folder(self.url) if self.format == "mosaic" else None
        self.paths = [self.url, self.folder, *filter(None, [self._tiles])]  # all that the job writes
        own = (*self.paths, *(self.url + suffix for suffix in self._sidecars))
        if source := first_to_overlap(inputs, own):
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
        """Named after the job, so that a straggling task of a discarded one cannot write into it."""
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
        """Where that waits until it is published."""
        return f"{self.records}/ledger" if self._tiles else f"{self.records}/result.zarr/{zarr_store.LEDGER}"

    def claim(self, identity: dict[str, Any]) -> bool:
        """Take the working folder for this job. Say whether that resumes it."""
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
                if self._lock and not self._system.exists(f"{self._work}/job.json"):
                    self._clear()
            self.release()
            if not isinstance(error, OSError):
                raise
            raise InputError(f"{self.url} cannot be written: {error}. Choose another output.") from error

    def _adopt(self, identity: dict[str, Any]) -> bool:
        earlier = read_manifest(self.folder)
        self.format_found = earlier["distpu_format"] if earlier else WORK_FORMAT
        is_outdated = self.format_found < WORK_FORMAT
        if earlier and not differences(earlier["identity"], identity, READING if is_outdated else ()):
            self.job = earlier["job"]  # another release may have named it otherwise
        self._check_replaceable()  # again, now that no other job can finish meanwhile
        if earlier:
            self._undo_interrupted_move(earlier["job"])
        if earlier and earlier["job"] != self.job:
            if not self.overwrite:
                changes = differences(earlier["identity"], identity)
                raise InputError(
                    f"{self.folder} holds an unfinished job that differs from this one: "
                    f"{'; '.join(changes)}. Run it as before to resume it, or add "
                    f"{spell('overwrite', True)} to discard it."
                )
            if self._is_half_copied(earlier["job"]):
                self._remove(self._path)
            earlier = None
        elif earlier and self.was_published() and not is_raster_output(self.url):
            earlier = None  # the result has been removed since
        if earlier is None:
            self._clear()
            self.format_found = WORK_FORMAT
        self._remove(f"{self._work}/cancel")
        write_atomically(f"{self.folder}/run", self.token)
        if self.format_found == WORK_FORMAT:
            self.begin(identity)
        return earlier is not None

    def begin(self, identity: dict[str, Any]) -> None:
        """Record this job in the current format. Any records of an earlier format go."""
        if self.format_found < WORK_FORMAT:
            self._remove(f"{self._work}/{self.job}")
        manifest = {"distpu_format": WORK_FORMAT, "job": self.job, "identity": identity}
        write_atomically(f"{self.folder}/job.json", json.dumps(manifest, indent=1).encode())
        self._make_folder(self.records)

    def _undo_interrupted_move(self, job: str) -> None:
        """Put the old result back, if a job was killed between moving it out and moving the new one in."""
        old, new = Path(f"{self._work}/{job}.old"), Path(f"{self._work}/{job}/result.zarr")
        if not is_remote(self.url) and old.exists() and new.exists() and not os.path.lexists(self._path):
            old.rename(self._path)

    def _is_half_copied(self, job: str) -> bool:
        """Whether what is at the output is a store that `job` was copying into place."""
        return (
            is_remote(self.url)
            and self.format == "zarr"
            and self._system.exists(f"{self._work}/{job}/moving")
            and not self._system.exists(f"{self._path}/.zmetadata")
        )

    def free_bytes(self) -> int | None:
        if is_remote(self.url):
            return None
        return shutil.disk_usage(next(folder for folder in Path(self.url).parents if folder.exists())).free

    def used_bytes(self) -> int:
        used = 0
        for path in Path(self.records).rglob("*") if self.job and not is_remote(self.url) else ():
            with contextlib.suppress(FileNotFoundError):
                used += path.stat().st_size
        return used

    def check_lock(self) -> None:
        if self._lock and not self._lock.is_ours():
            raise InputError(
                f"This job no longer holds {self.url}: another took it over, or {self.folder} was deleted. "
                "Wait for the other, or run this one again."
            )

    def was_published(self) -> bool:
        """Whether an earlier run got as far as putting the result in place."""
        records = self.records
        if is_remote(self.url):
            return exists(f"{records}/moved")
        return exists(f"{records}/moving") and not exists(f"{records}/result.{self.format}")

    def is_moving(self) -> bool:
        """Whether an earlier run had begun to put its result in place."""
        return self._system.exists(f"{self._work}/{self.job}/moving")

    def is_begun(self) -> bool:
        return read_manifest(self.folder) is not None

    def has_records(self, prefix: str | tuple[str, ...]) -> bool:
        folder = f"{self._work}/{self.job}"
        names = self._system.ls(folder, detail=False) if self._system.exists(folder) else []
        return any(Path(name).name.startswith(prefix) for name in names)

    def publish(self) -> None:
        """Move the finished result from the working folder into place."""
        self.check_lock()
        result = f"{self._work}/{self.job}/result.{self.format}"
        self._system.info(result)  # were it missing, the next run would take it for moved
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
        if self.format != "zarr":
            self._system.cp_file(result, self._path)
        else:
            # An object store cannot rename. The metadata leaves first and arrives last.
            notice = f"{self._path}/{REPLACING}"
            self._system.pipe_file(notice, REPLACING_TEXT.encode())
            for name in reversed(_ROOT_METADATA):
                self._remove(f"{self._path}/{name}")
            for path in self._system.ls(self._path, detail=False):
                if path.rstrip("/") not in (notice, self._path):
                    self._remove(path)
            names = [path.removeprefix(f"{result}/") for path in self._system.find(result)]
            for group in ([name for name in names if name not in _ROOT_METADATA], _ROOT_METADATA):
                self._system.copy(
                    [f"{result}/{name}" for name in group], [f"{self._path}/{name}" for name in group]
                )
            self._remove(notice)
        write_atomically(f"{self.records}/moved", b"")

    def _move_tiles(self, folder: str) -> None:
        """They go beside those of an earlier mosaic. Only tiles named by their corner replace any."""
        names = list(tiles_in(self.new_tiles))
        self._make_folder(folder)
        self._remove(filesystem(self.ledger)[1])  # from now on it would not be true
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
        for draft in result.glob("patches/**/.*.partial"):  # of a worker that was killed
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
        if self._lock:
            self._lock.release()
        if not is_remote(self.url):
            with contextlib.suppress(OSError):
                Path(self.folder).rmdir()
                for parent in self._new_parents:  # still empty only if nothing was published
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
        # The manifest goes first, so that a half-deleted job is never resumed.
        self._remove(f"{self._work}/job.json")
        for path in self._listing():
            if not path.endswith("/lock"):
                self._remove(path)

    def _listing(self) -> list[str]:
        return self._system.ls(self._work, detail=False) if self._system.exists(self._work) else []

    def _holds_foreign_files(self) -> bool:
        return not all(_LEFTOVER.fullmatch(Path(path).name) for path in self._listing())

    def _remove(self, path: str) -> None:
        if is_remote(self.url):
            if self._system.exists(path):
                remove_tree(self._system, path)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path, ignore_errors=True)  # a straggling task may still be writing there
        else:
            when_free(path, lambda: Path(path).unlink(missing_ok=True))

    def _make_folder(self, url: str) -> None:
        if not is_remote(url):
            Path(url).mkdir(parents=True, exist_ok=True)

    def _check_replaceable(self) -> None:
        if not self._system.exists(self._path):
            if self._tiles:
                self._check_tiles_folder(self._tiles)
            for suffix in () if self.overwrite else self._sidecars:
                if self._system.isfile(self._path + suffix):
                    raise InputError(
                        f"{self.url}{suffix} exists, and GDAL would apply it to the new raster. Add "
                        f"{spell('overwrite', True)} to delete it, or choose another output."
                    )
            return
        earlier = read_manifest(self.folder)
        job = earlier["job"] if earlier else None
        resuming = job is not None and self.job in ("", job)
        if job and (resuming or self.overwrite) and self._is_half_copied(job):
            return
        if not is_raster_output(self.url):
            raise InputError(
                f"{self.url} exists and is not a raster, so not even {spell('overwrite', True)} replaces it. "
                "Choose another output."
            )
        # What a killed job has itself put in place needs no --overwrite.
        is_its_own = resuming and self._system.exists(f"{self._work}/{job}/moving")
        if not (self.overwrite or self.is_update or is_its_own):
            raise InputError(
                f"{self.url} exists. Add {spell('overwrite', True)} to replace it, or choose another output."
            )
