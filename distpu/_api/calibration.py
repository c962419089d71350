"""Finding the calibration of an earlier result, as the user names it."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from distpu._errors import InputError
from distpu._io.outputs.export import read_attributes
from distpu._io.store.calibration import ATTRIBUTE, Calibration
from distpu._options import Options
from distpu._wording import spell


def with_calibration_opened(options: Options) -> Options:
    """Give the options with a `Calibration` in place of the result that the user has named, if any."""
    if options.model.calibration is None:
        return options
    calibration = open_calibration(options.model.calibration)
    return replace(options, model=replace(options.model, calibration=calibration))


def open_calibration(result: Any) -> Calibration:
    """Give the calibration of a raster or a surface, or of the file that holds one."""
    from distpu._api.load import as_surface

    if isinstance(result, Calibration):
        return result
    is_path = isinstance(result, str | os.PathLike)
    label = os.fspath(result) if is_path else f"the {type(result).__name__}"
    result = as_surface(result)
    if hasattr(result, "_fitted_surface"):
        text = result._fitted_surface.calibration
    elif is_path:
        text = read_attributes(result).get(ATTRIBUTE)
    else:
        text = getattr(result, "attrs", {}).get(ATTRIBUTE)
    if not text:
        raise InputError(
            f"{spell('calibration')} is {label}, which holds no calibration. Give a raster or a surface that "
            "distpu 0.4 or later made from points: its file, or the whole Dataset."
        )
    return Calibration.from_text(text, label)
