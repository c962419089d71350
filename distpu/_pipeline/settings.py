"""The user's choices about the surface, checked."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._numerics.kernels import KERNELS
from distpu._numerics.recipe import CRITERIA, METHODS, Recipe, default_recipe


def check_choice(flag: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag} {value!r} is unknown. Choose from: {', '.join(choices)}.")


def check_number(flag: str, value: Any, meaning: str, least: float = -math.inf) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and float(value) >= least):
        raise InputError(f"{flag} is {value!r}. Give {meaning}.")


@dataclass(frozen=True, eq=False)
class Model:
    """What decides the surface, beside the data."""

    method: str = "auto"
    kernel: str | None = None
    criterion: str | None = None
    smoothing: float | None = None
    z_min: float | None = None
    z_max: float | None = None
    # For the paper's methods, in the data's units.
    centres: np.ndarray | None = None
    semi_axes: tuple[float, float] | None = None
    shape: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_choice("--method", self.method, METHODS)
        if self.kernel is not None:
            check_choice("--kernel", self.kernel, KERNELS)
        if self.criterion is not None:
            check_choice("--criterion", self.criterion, CRITERIA)
        check_number("--smoothing", self.smoothing, "the noise's standard deviation in z units, 0 or more", 0)
        if self.smoothing == math.inf:
            raise InputError("--smoothing is inf. Give the noise's standard deviation in z units.")
        check_number("--z-min", self.z_min, "a number")
        check_number("--z-max", self.z_max, "a number")
        if self.z_min == math.inf or self.z_max == -math.inf:
            raise InputError("--z-min inf or --z-max -inf leaves no height possible. Give a finite limit.")
        if self.z_min is not None and self.z_max is not None and self.z_min > self.z_max:
            raise InputError(f"--z-min {self.z_min} is above --z-max {self.z_max}. Swap them.")

    def recipe(self, axes: int, has_uncertainty: bool) -> Recipe:
        """The recipe before the pilot. Raises for a choice that the method would have to ignore."""
        base = default_recipe(self.method, axes)
        where = f"the method {base.method}" + (
            f", which auto becomes in {axes} dimensions" if base.method != self.method else ""
        )
        if base.method == "auto":
            for name in ("centres", "semi_axes", "shape"):
                if getattr(self, name) is not None:
                    raise InputError(
                        f'{name} belongs to the paper\'s methods. Add method="pu-loocv" or "pu".'
                    )
        else:
            unsupported = {
                "--kernel terrain": self.kernel == "terrain",
                "--criterion likelihood": self.criterion == "likelihood",
                "--smoothing": bool(self.smoothing),
                "--uncertainty": has_uncertainty,
            }
            for flag in (flag for flag, given in unsupported.items() if given):
                raise InputError(f"{flag} does not apply to {where}. Drop it, or use auto in two dimensions.")
        if has_uncertainty and self.smoothing is not None:
            raise InputError("--smoothing and --uncertainty both give the noise. Keep one.")
        return replace(
            base,
            kernel=self.kernel or base.kernel,
            z_min=-math.inf if self.z_min is None else float(self.z_min),
            z_max=math.inf if self.z_max is None else float(self.z_max),
        )
