"""The algorithms. Each turns its parameters into the arguments of one command."""

from __future__ import annotations

import csv
import html
import json
import re
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from .command import find_command, run_distpu
from .flags import COMMANDS, advanced, arguments_for, is_given, parameter_for, title_of
from .layers import Files, reading_options
from .styling import style_on_loading

Parameters = dict[str, Any]

# Flags that an algorithm sets itself, or that mean nothing in QGIS.
_NOT_SHOWN = {
    "help",
    "out",
    "overwrite",
    "dry_run",
    "json",
    "progress",
    "suspects",
    "corrections",
    "plot",
    "base",
}
_SURVEYS = [QgsProcessing.SourceType.TypeVectorAnyGeometry]
_CLOUDS = "Point clouds (*.laz *.las)"
_CSV = "CSV files (*.csv)"
_STARTS_WITH_A_NUMBER = re.compile(r"[-+]?\.?\d")


def _number_or_text(text: str) -> float | str:
    """Return a plain number as a float, and 0 for an empty field. Other text, such as 35cm, stays text."""
    try:
        return float(text.strip() or 0)
    except ValueError:
        return text.strip()


class Algorithm(QgsProcessingAlgorithm):
    NAME = TITLE = COMMAND = ADVICE = ""
    COMMON: tuple[str, ...] = ()  # the flags that are not advanced
    LEFT_OUT: tuple[str, ...] = ()
    FIELDS_OF: str | None = None  # the parameter whose fields the columns are chosen from

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

    def createInstance(self) -> Algorithm:
        return type(self)()

    def shortHelpString(self) -> str:
        flags = self.shown_flags()
        entries = [f"<b>{title_of(name)}</b>: {html.escape(flags[name]['help'])}" for name in self.COMMON]
        return "\n".join([COMMANDS[self.COMMAND]["summary"], self.ADVICE, *entries])

    def shown_flags(self) -> dict[str, dict[str, Any]]:
        flags = COMMANDS[self.COMMAND]["flags"]
        return {
            name: flags[name] for name in (*self.COMMON, *flags) if name not in {*_NOT_SHOWN, *self.LEFT_OUT}
        }

    def initAlgorithm(self, config: Any = None) -> None:
        self.add_inputs()
        for name, flag in self.shown_flags().items():
            parameter = parameter_for(name, flag, None if name in ("x", "y") else self.FIELDS_OF)
            self.addParameter(parameter if name in self.COMMON else advanced(parameter))
        self.add_outputs()

    def processAlgorithm(self, parameters: Parameters, context: Any, feedback: Any) -> dict[str, Any]:
        find_command()  # before any layer is copied
        files, outputs = Files(context), self.output_paths(parameters, context)
        try:
            arguments = [self.COMMAND, *self.inputs(parameters, context, files), *self.writing(outputs)]
            crs = self.result_crs(parameters, context)
            arguments += arguments_for(self, self.shown_flags(), parameters, context, files, crs)
            result = run_distpu(arguments, feedback)
        finally:
            if not any(Path(f"{path}.partial").exists() for path in outputs.values()):
                files.discard()
        return {} if result is None else outputs | self.finish(result, outputs, context)

    def output_paths(self, parameters: Parameters, context: Any) -> dict[str, str]:
        paths = {}
        for output in self.destinationParameterDefinitions():
            is_layer = isinstance(output, QgsProcessingParameterRasterDestination)
            path_of = self.parameterAsOutputLayer if is_layer else self.parameterAsFileOutput
            if path := path_of(parameters, output.name(), context):
                paths[output.name()] = path
        return paths

    def result_crs(self, parameters: Parameters, context: Any) -> QgsCoordinateReferenceSystem:
        """An invalid one, if only the input's files know it."""
        for name in ("TO_CRS", "CRS"):
            if is_given(parameters.get(name)):
                return self.parameterAsCrs(parameters, name, context)
        source = self.FIELDS_OF and self.parameterAsSource(parameters, self.FIELDS_OF, context)
        return QgsCoordinateReferenceSystem() if source is None else source.sourceCrs()

    def add_inputs(self) -> None:
        raise NotImplementedError

    def inputs(self, parameters: Parameters, context: Any, files: Files) -> list[str]:
        raise NotImplementedError

    def add_outputs(self) -> None:
        """By default, a raster and its suspects."""
        self.addParameter(QgsProcessingParameterRasterDestination("OUTPUT", "Raster"))
        self.addParameter(
            QgsProcessingParameterFileDestination("SUSPECTS", "Suspect points", _CSV, optional=True)
        )

    def writing(self, outputs: dict[str, str]) -> list[str]:
        """QGIS has asked before a file is replaced. A stopped job with the same settings still resumes."""
        flags = {"OUTPUT": "--out", "SUSPECTS": "--suspects", "PLOT": "--plot"}
        return ["--overwrite", *(f"{flags[name]}={path}" for name, path in outputs.items())]

    def finish(self, result: dict[str, Any], outputs: dict[str, str], context: Any) -> dict[str, Any]:
        """Gives any outputs that are not files."""
        style_on_loading(context, outputs["OUTPUT"], outputs.get("SUSPECTS"))
        return {}


class OfOneSurvey(Algorithm):
    FIELDS_OF = "INPUT"

    def add_inputs(self) -> None:
        self.addParameter(
            QgsProcessingParameterFeatureSource("INPUT", "Points or contours", _SURVEYS, optional=True)
        )
        files = QgsProcessingParameterFile(
            "FILES", "Or a file that distpu reads; * matches many", optional=True
        )
        files.setHelp("Such as lidar, an NMEA log, a chart or a project file")
        self.addParameter(files)
        self.addParameter(
            advanced(QgsProcessingParameterString("FILES_Z", "The files' column of z", optional=True))
        )

    def inputs(self, parameters: Parameters, context: Any, files: Files) -> list[str]:
        layer, paths = (
            files.of_parameter(self, parameters, "INPUT"),
            self.parameterAsFile(parameters, "FILES", context),
        )
        if bool(layer) == bool(paths):
            raise QgsProcessingException("Choose either a layer or a file. For several surveys, use Join.")
        column = self.parameterAsString(parameters, "FILES_Z", context)
        return [
            layer or (paths if "://" in paths else str(Path(paths).absolute())),
            *[f"--z={column}"] * bool(column),
        ]


class Grid(OfOneSurvey):
    NAME, TITLE, COMMAND = "grid", "Grid a survey", "grid"
    ADVICE = "Only the input is needed. The log says what was assumed."
    COMMON = ("z", "spacing", "to_crs", "shore", "channel", "water", "product", "level")


class Validate(OfOneSurvey):
    NAME, TITLE, COMMAND = "validate", "Validate a survey", "validate"
    ADVICE = "It compares distpu with linear interpolation."
    COMMON = ("z", "line", "level")

    def add_outputs(self) -> None:
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Errors", _CSV))
        self.addOutput(QgsProcessingOutputNumber("RMSE", "distpu's RMSE"))

    def writing(self, outputs: dict[str, str]) -> list[str]:
        return []

    def finish(self, result: dict[str, Any], outputs: dict[str, str], context: Any) -> dict[str, Any]:
        with Path(outputs["OUTPUT"]).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(result["table"][0]))
            writer.writeheader()
            writer.writerows(result["table"])
        return {"RMSE": result["table"][0]["rmse"]}


class Join(Algorithm):
    NAME, TITLE, COMMAND = "join", "Join several sources", "grid"
    ADVICE = "Where sources overlap, the one of higher priority is used. By default that is the earlier one."
    COMMON = ("spacing", "to_crs")
    LEFT_OUT = ("x", "y", "z", "layer", "uncertainty", "line")
    FIELDS_OF = "INPUT_1"
    SLOTS = ("Best survey", "Second survey", "Third survey")

    def add_inputs(self) -> None:
        for number, title in enumerate(self.SLOTS, 1):
            key = f"INPUT_{number}"
            self.addParameter(QgsProcessingParameterFeatureSource(key, title, _SURVEYS, optional=True))
            self.addParameter(
                QgsProcessingParameterField(f"Z_{number}", f"{title}: z", None, key, optional=True)
            )
            self._add_standing(str(number), title, len(self.SLOTS) + 1 - number)
        label = "Rasters, point clouds and further layers, the best first"
        self.addParameter(
            QgsProcessingParameterMultipleLayers(
                "OTHERS", label, QgsProcessing.SourceType.TypeMapLayer, optional=True
            )
        )
        self._add_standing("OTHERS", "Further layers", 0)

    def _add_standing(self, suffix: str, title: str, priority: int) -> None:
        double, label = QgsProcessingParameterNumber.Type.Double, f"{title}: offset to add to z, or auto"
        self.addParameter(
            advanced(
                QgsProcessingParameterNumber(f"PRIORITY_{suffix}", f"{title}: priority", double, priority)
            )
        )
        self.addParameter(advanced(QgsProcessingParameterString(f"OFFSET_{suffix}", label, optional=True)))

    def inputs(self, parameters: Parameters, context: Any, files: Files) -> list[str]:
        def standing(suffix: str, below: float = 0.0) -> dict[str, Any]:
            offset = _number_or_text(self.parameterAsString(parameters, f"OFFSET_{suffix}", context))
            if isinstance(offset, str) and offset != "auto" and not _STARTS_WITH_A_NUMBER.match(offset):
                raise QgsProcessingException(
                    f"An offset is {offset!r}. Give a number, a length such as -35cm, or auto."
                )
            return {
                "priority": self.parameterAsDouble(parameters, f"PRIORITY_{suffix}", context) - below,
                "offset": offset,
            }

        sources = []
        for number in range(1, len(self.SLOTS) + 1):
            if path := files.of_parameter(self, parameters, f"INPUT_{number}"):
                z = self.parameterAsString(parameters, f"Z_{number}", context)
                sources.append({"path": path, **standing(str(number)), **({"z": z} if z else {})})
        others = self.parameterAsLayerList(parameters, "OTHERS", context)
        for place, layer in enumerate(others):
            source = {"path": files.of_layer(layer), **reading_options(layer)}
            sources.append(source | standing("OTHERS", place / len(others) / 2))
        if not sources:
            raise QgsProcessingException("Choose the sources to join.")
        # JSON's strings and numbers are TOML's too.
        tables = (
            [
                "[[source]]",
                *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in source.items()),
            ]
            for source in sources
        )
        return [files.of_text("sources.toml", "\n".join(line for table in tables for line in table))]


class Fill(Algorithm):
    NAME, TITLE, COMMAND = "fill", "Fill voids", "fill"
    ADVICE = "Every cell that has a value keeps it."
    COMMON = ("background",)

    def add_inputs(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Raster with voids"))

    def inputs(self, parameters: Parameters, context: Any, files: Files) -> list[str]:
        return [files.of_layer(self.parameterAsRasterLayer(parameters, "INPUT", context))]


class Ground(Algorithm):
    NAME, TITLE, COMMAND = "ground", "Find the ground", "ground"
    ADVICE = "To get a raster of the ground at once, use Grid a survey, with the classes set to find."
    LEFT_OUT = ("x", "y", "z")

    def add_inputs(self) -> None:
        self.addParameter(QgsProcessingParameterFile("FILES", "Point cloud", fileFilter=_CLOUDS))

    def inputs(self, parameters: Parameters, context: Any, files: Files) -> list[str]:
        return [str(Path(self.parameterAsFile(parameters, "FILES", context)).absolute())]

    def add_outputs(self) -> None:
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Classified copy", _CLOUDS))

    def finish(self, result: dict[str, Any], outputs: dict[str, str], context: Any) -> dict[str, Any]:
        return {}


class Volume(Algorithm):
    NAME, TITLE, COMMAND = "volume", "Volume, or cut and fill", "volume"
    ADVICE = "A lake's water is below the base. With an earlier survey as the base, fill is above it."
    COMMON = ("within", "steps")
    TOTALS = ("above", "below", "net", "net_std")

    def add_inputs(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Raster"))
        level = QgsProcessingParameterString("LEVEL", "Base level", "0", optional=True)
        level.setHelp("A number in the unit of z, or a length such as 412m")
        self.addParameter(level)
        self.addParameter(QgsProcessingParameterRasterLayer("BASE", "Or a base raster", optional=True))
        label = "Or measure each polygon from the ground along its outline"
        self.addParameter(QgsProcessingParameterBoolean("FROM_OUTLINE", label, False))

    def inputs(self, parameters: Parameters, context: Any, files: Files) -> list[str]:
        raster, base = (self.parameterAsRasterLayer(parameters, name, context) for name in ("INPUT", "BASE"))
        level = _number_or_text(self.parameterAsString(parameters, "LEVEL", context))
        is_from_outline = self.parameterAsBoolean(parameters, "FROM_OUTLINE", context)
        if (base is not None) + bool(level) + is_from_outline > 1:
            raise QgsProcessingException(
                "More than one base is given: a level, a raster or the outline. Keep one."
            )
        if is_from_outline:
            level = "outline"
        return [files.of_layer(raster), f"--base={level if base is None else files.of_layer(base)}"]

    def add_outputs(self) -> None:
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Volumes", _CSV))
        plot = QgsProcessingParameterFileDestination(
            "PLOT", "Picture", "PNG files (*.png)", None, True, False
        )
        self.addParameter(plot)
        for name in self.TOTALS:
            self.addOutput(QgsProcessingOutputNumber(name.upper(), f"{name}, if the table has one row"))

    def finish(self, result: dict[str, Any], outputs: dict[str, str], context: Any) -> dict[str, Any]:
        rows = result["table"]
        return {name.upper(): rows[0][name] if len(rows) == 1 else None for name in self.TOTALS}
