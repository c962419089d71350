"""The picture that stands in for a dashboard in a notebook that was saved and opened again.

A widget stops working when its kernel ends, so a plain output follows each widget. While the widget works,
its style sheet hides that output. Afterwards, the output's own style hides the widget's error message.
"""

from __future__ import annotations

import base64
import html
import threading
import uuid
from typing import Any

from IPython.display import display

_STYLE = (
    "<style>.jp-OutputArea-child:has(+ .jp-OutputArea-child .distpu-still):not(:has(.distpu-dashboard))"
    " { display: none; }</style>"
)
_RUNNING = (
    "distpu: the job was running when this notebook was saved. If its kernel still runs, the job goes on, "
    "and the map returns once the kernel is free. To cancel a cell that waits for the job, interrupt the "
    "kernel."
)


class Still:
    def __init__(self) -> None:
        self._id, self._lock = uuid.uuid4().hex, threading.Lock()
        self._bundle, self._is_shown = _bundle(self._id, _RUNNING, None), False

    def show(self) -> None:
        with self._lock:
            display(self._bundle, raw=True, display_id=self._id)
            self._is_shown = True

    def replace(self, caption: str, png: bytes | None) -> dict[str, Any]:
        """Show the job's end. Give the output's id and content too, for a page that was reloaded."""
        with self._lock:
            self._bundle = _bundle(self._id, caption, png)
            if self._is_shown:
                display(self._bundle, raw=True, display_id=self._id, update=True)
            return {"id": self._id, "bundle": self._bundle}


def _bundle(output_id: str, caption: str, png: bytes | None) -> dict[str, str]:
    content = html.escape(caption)
    if png:
        content = f'<img alt="{content}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    page = f'<div class="distpu-still" data-id="{output_id}" style="white-space: pre-line">{content}</div>'
    return {"text/html": _STYLE + page, "text/plain": caption}
