"""Arrow columns, through which every typed table is read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from distpu._errors import InputError
from distpu._io.points.cleaning import row_numbers
from distpu._io.points.parsing.columns import Column
from distpu._io.points.parsing.numbers import BadValueError, NumberStyle
from distpu._io.points.parsing.samples import SAMPLE_ROWS, describe_texts
from distpu._options import ReadOptions
from distpu._wording import spell


def _is_number_type(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _is_text_type(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _decoded(values: Any) -> Any:
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def as_numpy(numbers: Any) -> np.ndarray:
    """Convert a column of numbers to NumPy.

    Arrow's own conversion imports pandas, which takes longer than to read a million rows.
    """
    if numbers.null_count or not len(numbers):
        return np.asarray(numbers)
    if isinstance(numbers, pa.ChunkedArray):
        return np.concatenate([np.from_dlpack(chunk) for chunk in numbers.chunks if len(chunk)])
    return np.from_dlpack(numbers)


def describe_arrow(name: str | None, values: Any, options: ReadOptions) -> Column:
    values = _decoded(values[:SAMPLE_ROWS])
    if _is_number_type(values.type):
        return Column(name, True, as_numpy(values.cast(pa.float64(), safe=False)))
    if _is_text_type(values.type):
        texts = [(text or "").strip() for text in values.to_pylist()]
        return describe_texts(name, texts, NumberStyle(options.decimal or "."))
    return Column(
        name,
        is_numeric=False,
        is_geometry=(name or "").lower() in ("geometry", "geom", "wkb_geometry", "wkb"),
    )


def convert_arrow(
    columns: Mapping[str, Any], options: ReadOptions, label: str, first_row: int = 0
) -> dict[str, NDArray[Any]]:
    """Convert Arrow columns, by role, to what `make_table` takes. `first_row` rows come before these."""
    style = NumberStyle(options.decimal or ".", is_grouped=options.decimal is not None)
    arrays: dict[str, NDArray[Any]] = {}
    for role, values in columns.items():
        values = _decoded(values)
        if role == "line":
            arrays[role] = values
        elif _is_number_type(values.type) or pa.types.is_null(values.type):
            arrays[role] = as_numpy(values.cast(pa.float64(), safe=False))
        elif _is_text_type(values.type):
            try:
                arrays[role] = style.parse_array(values.cast(pa.large_string()), role)
            except BadValueError as error:
                raise InputError(
                    f"{label}, row {first_row + error.row + 1}: {role} is {error.text[:60]!r}, which is not "
                    f"a number. Correct it, choose another column with {spell(role)}, or give "
                    f"{spell('decimal')}."
                ) from None
        else:
            raise InputError(
                f"In {label}, the column for {role} holds {values.type}, not numbers. "
                f"Choose another with {spell(role)}."
            )
    return arrays | {"row": row_numbers(first_row, len(arrays["x"]))}


def to_arrow(series: Any) -> Any:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array([str(value) for value in series], pa.string())  # Mixed types.
