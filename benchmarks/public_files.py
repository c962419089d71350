"""Find the benchmarks' public files in a folder. The one list of them is in benchmarks/DATA.md."""

import hashlib
import sys
from pathlib import Path
from typing import NamedTuple

PAGE = Path(__file__).with_name("DATA.md")


class Unavailable(Exception):
    """A file cannot be read. The message says what to get."""


class PublicFile(NamedTuple):
    """A row of the page's tables."""

    name: str  # in the folder; a pattern stands for several files
    what: str
    terms: str
    repository: str  # on GitHub
    commit: str
    path: str
    sha256: str  # its first digits; for several files, that of their bytes joined in the order of their names


def listed_files() -> dict[str, PublicFile]:
    """Read the rows of the page's tables that start with a file name, and give them by that name."""
    files = {}
    for line in PAGE.read_text("utf-8").splitlines():
        cells = [cell.strip(" `") for cell in line.split("|")[1:-1]]
        if line.startswith("| `") and len(cells) == len(PublicFile._fields):
            files[cells[0]] = PublicFile(*cells)
    return files


def find(folder: Path, name: str) -> list[Path]:
    """Give the file or files of a listed name, in order. Warns if their contents are not those listed."""
    listed = listed_files()[name]
    paths = sorted(path for path in folder.glob(name) if path.is_file())
    if not paths:
        raise Unavailable(
            f"{folder / name} is missing. It is {listed.path} in "
            f"https://github.com/{listed.repository}/tree/{listed.commit}"
        )
    found = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    if not found.startswith(listed.sha256):
        print(f"{folder / name} differs from the file in {PAGE.name}, so figures may too.", file=sys.stderr)
    return paths
