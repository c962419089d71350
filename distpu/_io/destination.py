"""An output and the working folder beside it, from the first check to the final move."""

from __future__ import annotations

import contextlib
import hashlib
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._io.export import is_raster_output, output_format
from distpu._io.locations import (
    Location,
    absolute,
    filesystem,
    first_bytes,
    is_remote,
    read_bytes,
    write_atomically,
)
from distpu._io.lock import Lock

WORK_FORMAT = 1
SUSPECTS_HEADER = "x,y,z,residual\n"
_ROOT_METADATA = (".zgroup", ".zattrs", ".zmetadata")


def work_folder(out: Location) -> str:
    return f"{absolute(out)}.partial"


def read_manifest(folder: str) -> dict[str, Any] | None:
    """What the unfinished job in a working folder is, if there is one."""
    try:
        manifest = json.loads(read_bytes(f"{folder}/job.json"))
        version = manifest["distpu_format"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    if version > WORK_FORMAT:
        raise InputError(
            f"The unfinished job in {folder} is in format {version}, and this distpu reads up to format "
            f"{WORK_FORMAT}. It was started by a newer distpu: upgrade to resume it."
        )
    return manifest


def check_side_file(path: Location, inputs: Sequence[str], overwrite: bool) -> str:
    """Where the suspects may be listed. Only an earlier such list is ever replaced."""
    url = absolute(path)
    system, inner = filesystem(url)
    if not is_remote(url) and not Path(url).parent.is_dir():
        raise InputError(f"--suspects {url} is in a folder that does not exist. Create it first.")
    if system.exists(inner):
        listing = system.isfile(inner) and first_bytes(url, len(SUSPECTS_HEADER)) == SUSPECTS_HEADER.encode()
        if not listing or _resolved(url) in map(_resolved, inputs):
            raise InputError(f"--suspects {url} exists and is not a list of suspects. Choose another path.")
        if not overwrite:
            raise InputError(
                f"--suspects {url} exists. Add --overwrite to replace it, or choose another path."
            )
    return url


class Destination:
    """Until `publish`, nothing at the output's own path is touched."""

    def __init__(self, out: Location, inputs: Sequence[str], overwrite: bool) -> None:
        self.format = output_format(out)
        self.url, self.folder, self.overwrite = absolute(out), work_folder(out), overwrite
        self._system, self._path = filesystem(self.url)
        self._work = f"{self._path}.partial"
        self._lock: Lock | None = None
        self.job = ""
        own = (_resolved(self.url), _resolved(self.folder))
        for source in map(_resolved, inputs):
            if any(f"{source}/".startswith(f"{path}/") or path.startswith(f"{source}/") for path in own):
                raise InputError(f"The output {self.url} would overwrite the input {source}. Choose another.")
        self._check_replaceable()

    @property
    def records(self) -> str:
        """Named after the job, so that a straggling task of a discarded one cannot write into it."""
        return f"{self.folder}/{self.job}"

    def claim(self, identity: dict[str, Any]) -> bool:
        """Take the working folder for this job. Say whether that resumes it."""
        identity = json.loads(json.dumps(identity))
        self.job = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        if read_manifest(self.folder) is None and self._holds_foreign_files():
            raise InputError(
                f"{self.folder} is needed for working files, but holds something else. "
                "Move it, or choose another output."
            )
        try:
            self._make_folder(self.folder)
            self._lock = Lock(f"{self.folder}/lock", self.url)
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise InputError(f"{self.url} cannot be written: {error}. Choose another output.") from error
        try:
            return self._adopt(identity)
        except BaseException:
            self.release()
            raise

    def _adopt(self, identity: dict[str, Any]) -> bool:
        self._check_replaceable()  # again, now that no other job can finish meanwhile
        earlier = read_manifest(self.folder)
        if earlier and earlier["job"] != self.job:
            if not self.overwrite:
                before = earlier["identity"]
                changes = [
                    "the input has changed"
                    if name == "input"
                    else f"{name} was {before.get(name)} and is {identity.get(name)}"
                    for name in sorted({*identity, *before})
                    if before.get(name) != identity.get(name)
                ]
                raise InputError(
                    f"{self.folder} holds an unfinished job that differs from this one: {'; '.join(changes)}. "
                    "Run it as before to resume it, or add --overwrite to discard it."
                )
            self._clear()
            earlier = None
        self._remove(f"{self._work}/cancel")
        manifest = {"distpu_format": WORK_FORMAT, "job": self.job, "identity": identity}
        write_atomically(f"{self.folder}/job.json", json.dumps(manifest, indent=1).encode())
        self._make_folder(self.records)
        return earlier is not None

    def free_bytes(self) -> int | None:
        if is_remote(self.url):
            return None
        return shutil.disk_usage(next(folder for folder in Path(self.url).parents if folder.exists())).free

    def used_bytes(self) -> int:
        return 0 if is_remote(self.url) or not self.job else self._system.du(self._work)

    def check_lock(self) -> None:
        if self._lock and self._lock.lost:
            raise InputError(f"Another job took over {self.url} while this one was unable to answer.")

    def was_published(self) -> bool:
        """Whether an earlier run got as far as putting the result in place."""
        return self._system.exists(f"{self._work}/{self.job}/moving") and not self._system.exists(
            f"{self._work}/{self.job}/result.{self.format}"
        )

    def is_begun(self) -> bool:
        return read_manifest(self.folder) is not None

    def has_results(self) -> bool:
        """Whether any patch or chunk is finished, and so worth keeping."""
        folder = f"{self._work}/{self.job}"
        names = self._system.ls(folder, detail=False) if self._system.exists(folder) else []
        return any(Path(name).name.startswith(("fit-", "chunk-")) for name in names)

    def publish(self) -> None:
        """Move the finished result from the working folder into place."""
        self.check_lock()
        result = f"{self._work}/{self.job}/result.{self.format}"
        self._check_replaceable()
        write_atomically(f"{self.records}/moving", b"")
        if not is_remote(self.url):
            if self.format == "zarr" and Path(self._path).exists():
                self._remove(f"{self._work}/old")
                Path(self._path).rename(f"{self._work}/old")
            Path(result).replace(self._path)
        elif self.format != "zarr":
            self._system.cp_file(result, self._path)
        else:
            # An object store cannot rename. The metadata leaves first and arrives last.
            for name in (*reversed(_ROOT_METADATA), ""):
                self._remove(f"{self._path}/{name}".rstrip("/"))
            names = [path.removeprefix(f"{result}/") for path in self._system.find(result)]
            for group in ([name for name in names if name not in _ROOT_METADATA], _ROOT_METADATA):
                self._system.copy(
                    [f"{result}/{name}" for name in group], [f"{self._path}/{name}" for name in group]
                )
        if self.format == "geotiff":  # GDAL would prefer what a GIS saved for the previous file
            for suffix in (".aux.xml", ".ovr", ".msk"):
                self._remove(self._path + suffix)

    def release(self) -> None:
        if self._lock:
            self._lock.release()
        if not is_remote(self.url):
            with contextlib.suppress(OSError):
                Path(self.folder).rmdir()

    def discard(self) -> None:
        """Remove the working files, and release the output."""
        self._clear()
        self.release()

    def _clear(self) -> None:
        # The manifest goes last, so that what is left of the folder is never taken for a stranger's.
        for path in sorted(self._listing(), key=lambda path: path.endswith("/job.json")):
            if not path.endswith("/lock"):
                self._remove(path)

    def _listing(self) -> list[str]:
        return self._system.ls(self._work, detail=False) if self._system.exists(self._work) else []

    def _holds_foreign_files(self) -> bool:
        names = [Path(path).name for path in self._listing()]
        return any(name != "lock" and not name.endswith(".partial") for name in names) or self._system.isfile(
            self._work
        )

    def _remove(self, path: str) -> None:
        if not is_remote(self.url) and Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path, ignore_errors=True)  # a straggling task may still be writing there
        elif self._system.exists(path):
            self._system.rm(path, recursive=True)

    def _make_folder(self, url: str) -> None:
        if not is_remote(url):
            Path(url).mkdir(parents=True, exist_ok=True)

    def _check_replaceable(self) -> None:
        if not self._system.exists(self._path):
            return
        earlier = read_manifest(self.folder)
        moving = earlier and self._system.exists(f"{self._work}/{earlier['job']}/moving")
        if moving and self.job in ("", earlier["job"]):  # type: ignore[index]
            return  # what is there is this job's own doing
        if not is_raster_output(self.url):
            raise InputError(
                f"{self.url} exists and is not a raster, so not even --overwrite replaces it. "
                "Choose another output."
            )
        if not self.overwrite:
            raise InputError(f"{self.url} exists. Add --overwrite to replace it, or choose another output.")


def _resolved(location: str) -> str:
    return absolute(location) if is_remote(location) else str(Path(absolute(location)).resolve())
