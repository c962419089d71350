"""The container of a TIFF file: its tags, and the header of a cloud-optimised one.

GDAL makes the tags and compresses the tiles. It cannot join tiles that were compressed elsewhere, which is
what lets many workers share the writing of one file. This module does only that. The layouts are those of
TIFF 6.0, of BigTIFF, and of GDAL's COG driver.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# These are the codes of tags.
_IS_OVERVIEW = 254
_WIDTH = 256
_HEIGHT = 257
TILE_OFFSETS = 324
TILE_SIZES = 325
_GEOGRAPHIC_TAGS = range(33550, 42113)  # the position, the CRS and GDAL's metadata, which overviews lack

# These are the codes of a tag's data type. The unnamed ones are bytes, text, fractions and floats.
_SHORT, _LONG, _LONG8 = 3, 4, 16
_BYTES_OF_TYPE = {1: 1, 2: 1, _SHORT: 2, _LONG: 4, 5: 8, 7: 1, 11: 4, 12: 8, _LONG8: 8}

_CLASSIC_VERSION = 42
_BIG_VERSION = 43
_ENTRY_BYTES = 12  # in a classic TIFF, a tag has a code, a type, a count, and its content or an offset
_CLASSIC_LIMIT = 2**32  # bytes; a longer file must be a BigTIFF
_FRAME = 4  # bytes before each tile, and after it

# What GDAL looks for, before it trusts that a file is cloud-optimised.
_PROMISES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)


class Tag(NamedTuple):
    type: int
    content: bytes

    @classmethod
    def of(cls, type: int, numbers: Sequence[int] | np.ndarray) -> Tag:
        return cls(type, np.asarray(numbers, f"<u{_BYTES_OF_TYPE[type]}").tobytes())

    def numbers(self) -> list[int]:
        return np.frombuffer(self.content, f"<u{_BYTES_OF_TYPE[self.type]}").tolist()


class Level(NamedTuple):
    """The raster, or one of its overviews."""

    shape: tuple[int, ...]
    sizes: np.ndarray  # of its framed tiles: band after band, and in each row after row


def read_tags(file: bytes) -> dict[int, Tag]:
    """Give the tags of the first image in a classic, little-endian TIFF."""
    (directory,) = struct.unpack_from("<I", file, 4)
    (count,) = struct.unpack_from("<H", file, directory)
    tags = {}
    first_entry = directory + 2  # after the count
    for entry in range(first_entry, first_entry + _ENTRY_BYTES * count, _ENTRY_BYTES):
        code, type, items, offset = struct.unpack_from("<HHII", file, entry)
        length = items * _BYTES_OF_TYPE[type]
        start = entry + 8 if length <= 4 else offset  # short content stands in place of the offset
        tags[code] = Tag(type, file[start : start + length])
    return tags


def framed(tile: bytes) -> bytes:
    """Give a compressed tile as it stands in the file: after its length, and before a copy of its end."""
    return b"".join([struct.pack("<I", len(tile)), tile, tile[-_FRAME:]])


def header(tags: dict[int, Tag], levels: Sequence[Level]) -> bytes:
    """Give all the bytes that precede the tiles.

    `levels` begin with the full raster. In the file, the tiles of the smallest overview come first.
    """
    length = len(_header(tags, levels, 0, is_big=False))
    is_big = length + sum(int(level.sizes.sum()) for level in levels) >= _CLASSIC_LIMIT
    if is_big:
        length = len(_header(tags, levels, 0, is_big))
    return _header(tags, levels, length, is_big)


def _header(tags: dict[int, Tag], levels: Sequence[Level], first_tile: int, is_big: bool) -> bytes:
    """Lay out the header for tiles that begin at the offset `first_tile`."""
    # A BigTIFF has offsets of eight bytes, and counts its tags in eight too.
    offset, tag_count, word = ("Q", "Q", 8) if is_big else ("I", "H", 4)
    directories = _directories(tags, levels, first_tile, _LONG8 if is_big else _LONG)
    version = struct.pack("<HHH", _BIG_VERSION, word, 0) if is_big else struct.pack("<H", _CLASSIC_VERSION)
    signature = b"II" + version  # "II" means little-endian
    promises = _even(b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_PROMISES), _PROMISES))
    first_directory = len(signature) + word + len(promises)
    head = bytearray(signature + struct.pack(f"<{offset}", first_directory) + promises)

    # A directory has the number of its tags, an entry for each tag, and the offset of the next directory.
    entry_bytes = 4 + 2 * word
    lengths = [struct.calcsize(tag_count) + len(each) * entry_bytes + word for each in directories]
    contents = bytearray()  # of the tags that are too long for their entries
    contents_start = len(head) + sum(lengths)
    for directory, length in zip(directories, lengths, strict=True):
        following = 0 if directory is directories[-1] else len(head) + length
        head += struct.pack(f"<{tag_count}", len(directory))
        for code, (type, content) in sorted(directory.items()):
            head += struct.pack(f"<HH{offset}", code, type, len(content) // _BYTES_OF_TYPE[type])
            if len(content) <= word:
                head += content.ljust(word, b"\0")
            else:
                head += struct.pack(f"<{offset}", contents_start + len(contents))
                contents += _even(content)
        head += struct.pack(f"<{offset}", following)
    return bytes(head + contents)


def _directories(
    tags: dict[int, Tag], levels: Sequence[Level], first_tile: int, offset_type: int
) -> list[dict[int, Tag]]:
    """Give the tags of each level, the full raster first, with the offsets and the sizes of its tiles."""
    of_overviews = {code: tag for code, tag in tags.items() if code not in _GEOGRAPHIC_TAGS}
    of_overviews[_IS_OVERVIEW] = Tag.of(_LONG, [1])
    directories, start = [], first_tile
    for level in reversed(levels):
        own = {
            _HEIGHT: Tag.of(_LONG, [level.shape[0]]),
            _WIDTH: Tag.of(_LONG, [level.shape[1]]),
            TILE_OFFSETS: Tag.of(offset_type, start + np.cumsum(level.sizes) - level.sizes + _FRAME),
            TILE_SIZES: Tag.of(_LONG, level.sizes - 2 * _FRAME),
        }
        directories.append((tags if level is levels[0] else of_overviews) | own)
        start += int(level.sizes.sum())
    return directories[::-1]


def _even(content: bytes) -> bytes:
    """Pad to an even length, since each part of a TIFF begins at an even offset."""
    return content + b"\0" * (len(content) % 2)
