"""The command's flags as Processing parameters, and their values as arguments."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from .layers import Files

COMMANDS = json.loads(Path(__file__).with_name("commands.json").read_text(encoding="utf-8"))
_LONGEST_CLAUSE = 42  # letters. QGIS 3.22 does not wrap a label.
_GEOMETRIES = {
    "POLYGON": [QgsProcessing.SourceType.TypeVectorPolygon],
    "POLYGONS": [QgsProcessing.SourceType.TypeVectorPolygon],
    "LINES": [QgsProcessing.SourceType.TypeVectorLine, QgsProcessing.SourceType.TypeVectorPolygon],
}


def advanced(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def title_of(name: str) -> str:
    return re.sub(r"\b[cC]rs\b", "CRS", name.replace("_", " ").capitalize())


def label_of(name: str, flag: dict[str, Any]) -> str:
    """Its name, and the first clause of its help if that is short."""
    title, clause = title_of(name), re.split(r" \(|[;:]|\. ", flag["help"].removeprefix("do not "))[0]
    return title if flag["choices"] or len(clause) > _LONGEST_CLAUSE else f"{title}: {clause}"


def parameter_for(name: str, flag: dict[str, Any], fields_of: str | None = None) -> Any:
    """With `fields_of`, the name of a feature source, a column is chosen from its fields.

    A length gets a field of text and not one of numbers, so that it can have a unit.
    """
    key, label, kind = name.upper(), label_of(name, flag), flag["kind"]
    if flag["switches_to"] is not None:
        parameter = QgsProcessingParameterBoolean(
            key, title_of(name), not flag["switches_to"]
        )  # it cannot wrap
    elif flag["choices"]:
        parameter = QgsProcessingParameterEnum(
            key, label, flag["choices"], optional=True, usesStaticStrings=True
        )
    elif kind == "BOUNDS":
        parameter = QgsProcessingParameterExtent(key, label, optional=True)
    elif flag["is_number"]:
        parameter = QgsProcessingParameterNumber(
            key, label, QgsProcessingParameterNumber.Type.Double, optional=True
        )
    elif kind == "COL" and fields_of:
        parameter = QgsProcessingParameterField(key, label, None, fields_of, optional=True)
    elif kind == "C":
        parameter = QgsProcessingParameterCrs(key, label, optional=True)
    elif kind == "RASTER":
        parameter = QgsProcessingParameterRasterLayer(key, label, optional=True)
    elif kind in _GEOMETRIES:
        parameter = QgsProcessingParameterFeatureSource(key, label, _GEOMETRIES[kind], optional=True)
    else:
        parameter = QgsProcessingParameterString(key, label, optional=True)
    parameter.setHelp(flag["help"].removeprefix("do not "))
    return parameter


def is_given(value: Any) -> bool:
    is_null = hasattr(value, "isNull") and value.isNull()
    return not (value is None or is_null or (isinstance(value, str) and not value))


def arguments_for(
    algorithm: Any,
    flags: dict[str, dict[str, Any]],
    parameters: dict[str, Any],
    context: Any,
    files: Files,
    crs: QgsCoordinateReferenceSystem,
) -> list[str]:
    """`crs` is the result's, if it is known. Each value is joined to its flag, and so cannot pass for one."""
    arguments = []
    for name, flag in flags.items():
        asked, kind = (parameters, name.upper(), context), flag["kind"]
        if flag["switches_to"] is not None:
            if algorithm.parameterAsBoolean(*asked) == flag["switches_to"]:
                arguments.append(flag["flag"])
            continue
        if not is_given(parameters.get(name.upper())):
            continue
        if kind == "BOUNDS":
            box = algorithm.parameterAsExtent(*asked, crs)
            arguments += [
                flag["flag"],
                *map(repr, (box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum())),
            ]
            continue
        if flag["is_number"]:
            value = repr(algorithm.parameterAsDouble(*asked))
        elif kind == "C":
            value = _crs_as_text(algorithm.parameterAsCrs(*asked))
        elif kind == "RASTER":
            value = files.of_layer(algorithm.parameterAsRasterLayer(*asked))
        elif kind in _GEOMETRIES:
            value = files.of_parameter(algorithm, parameters, name.upper())
        else:
            value = algorithm.parameterAsString(*asked)
        if value:
            arguments.append(f"{flag['flag']}={value}")
    return arguments


def _crs_as_text(crs: QgsCoordinateReferenceSystem) -> str:
    is_public = crs.authid() and not crs.authid().startswith("USER")
    return crs.authid() if is_public else crs.toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)
