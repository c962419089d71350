"""The widget: its assets, and the state that it shares with the browser.

Everything is a trait and not a message, so a view that opens late, or after a reload, misses nothing and
needs no answer from a busy kernel. Large arrays are cut into pages, so that only what changed is sent.
"""

from __future__ import annotations

import threading
from importlib.resources import files

import anywidget
import traitlets

from distpu._viz.dashboard.still import Still

PAGES = 64  # of patches' numbers
STRIPS = 16  # of heights, and of sources
# A widget has one JavaScript module. These files are joined in this order, and share their names.
_SCRIPTS = ("scene.js", "colours.js", "map.js", "overlays.js", "layers.js", "host.js", "panel.js")


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


# A base class with one trait for each page and strip: page0, page1, and so on.
_Paged = type(
    "_Paged",
    (traitlets.HasTraits,),
    {
        f"{name}{number}": traitlets.Bytes().tag(sync=True)
        for name, count in (("page", PAGES), ("strip", STRIPS), ("source_strip", STRIPS))
        for number in range(count)
    },
)


class Dashboard(anywidget.AnyWidget, _Paged):  # type: ignore[misc, valid-type]
    _esm = "\n".join(map(_asset, _SCRIPTS))
    _css = _asset("style.css")

    status = traitlets.Dict().tag(sync=True)
    batches = traitlets.Unicode().tag(sync=True)  # one letter for the state of each batch
    geometry = traitlets.Dict().tag(sync=True)
    cells = traitlets.Bytes().tag(sync=True)
    batch_starts = traitlets.Bytes().tag(sync=True)
    points = traitlets.Bytes().tag(sync=True)
    colouring = traitlets.Dict().tag(sync=True)  # of the raster, which changes as it grows
    deviations = traitlets.Bytes().tag(sync=True)
    summary: traitlets.List[dict[str, str]] = traitlets.List().tag(sync=True)  # a finished job's findings
    voids = traitlets.Bytes().tag(sync=True)
    picture = traitlets.Dict().tag(sync=True)  # what `Still.replace` gives, once the job has ended

    def __init__(self) -> None:
        super().__init__()
        self.is_final = threading.Event()
        self.still = Still()
