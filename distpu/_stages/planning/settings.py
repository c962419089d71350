"""Turning the user's options into a `Method`, the settings that the numerics read.

The public functions call this early, to refuse options that conflict. The index and the cover call it for
the settings themselves, which the plan stage later completes.
"""

from __future__ import annotations

import math
from dataclasses import replace

from distpu._errors import InputError
from distpu._numerics.method import Method, preset
from distpu._options import ModelOptions
from distpu._wording import spell


def method_for(model: ModelOptions, axes: int, has_uncertainty: bool, count: int = 0) -> Method:
    """Give the method for `count` points in so many dimensions, as it is before the pilot has seen them.

    Raise an `InputError` for any option that the method would have to ignore.
    """
    base = preset(model.method, axes, count)
    if base.name == "auto":
        _refuse_the_papers_options(model)
    else:
        _refuse_the_options_of_auto(model, base.name, axes, has_uncertainty)
    if has_uncertainty and model.smoothing is not None:
        raise InputError(f"{spell('smoothing')} and {spell('uncertainty')} both give the noise. Keep one.")
    return replace(
        base.with_tuning(kernel=model.kernel or base.tuning.kernel),
        z_min=-math.inf if model.z_min is None else float(model.z_min),
        z_max=math.inf if model.z_max is None else float(model.z_max),
    )


def _refuse_the_papers_options(model: ModelOptions) -> None:
    """Raise if an option is given that only `pu` and `pu-loocv` take."""
    for name in ("centres", "semi_axes", "shape"):
        if getattr(model, name) is not None:
            raise InputError(f'{name} belongs to the paper\'s methods. Add method="pu-loocv" or "pu".')


def _refuse_the_options_of_auto(model: ModelOptions, name: str, axes: int, has_uncertainty: bool) -> None:
    """Raise if an option is given that only `auto` takes. `name` is the method that will really be used."""
    options = {
        spell("kernel", "terrain"): model.kernel == "terrain",
        spell("criterion", "likelihood"): model.criterion == "likelihood",
        spell("smoothing"): bool(model.smoothing),
        spell("uncertainty"): has_uncertainty,
    }
    explanation = "" if name == model.method else f", which auto becomes in {axes} dimensions"
    for option, is_given in options.items():
        if is_given:
            raise InputError(
                f"{option} does not apply to the method {name}{explanation}. "
                "Drop it, or use auto in two dimensions."
            )
