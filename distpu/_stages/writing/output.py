"""Where a job's results go, and what they say of their origin."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from distpu._geo.spacing import Step
from distpu._io.store import calibration
from distpu._io.store.calibration import Calibration
from distpu._io.store.destination import Destination
from distpu._io.store.identity import settings_in
from distpu._version import __version__
from distpu._wording import without_secrets


@dataclass(frozen=True)
class Output:
    """All that the write stage must know of the request."""

    destination: Destination | None  # with none, the raster is returned
    inputs: list[str]  # their paths or URLs
    identity: dict[str, Any]  # what tells this job from another, including its settings
    listings: dict[str, str]  # the path of each, by the option that names it
    tile_size: Step | None = None  # of a mosaic's tiles, if the user gives it
    has_earlier: bool = False  # whether the destination holds a raster that this job updates

    def attributes(self, calibrated: Calibration) -> dict[str, str]:
        """Give the attributes that say how a raster is made. All are text, so that any format holds them."""
        attrs = {
            "distpu_version": __version__,
            "distpu_inputs": json.dumps([without_secrets(url) for url in self.inputs]),
            "distpu_settings": json.dumps(settings_in(self.identity)),
        }
        if "made_for" in calibrated:  # a filled raster has no calibration that another job could use
            attrs[calibration.ATTRIBUTE] = calibrated.to_text()
        return attrs
