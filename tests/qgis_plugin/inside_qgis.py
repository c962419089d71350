"""Run by QGIS's own Python, in a folder of inputs. It runs the algorithms, and writes what it saw as JSON."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

from qgis import core

application = core.QgsApplication([], False, sys.argv[1])
application.initQgis()
sys.path += [
    str(Path(core.QgsApplication.pkgDataPath(), "python", "plugins")),
    str(Path(sys.argv[1], "python", "plugins")),
]

import distpu_qgis  # noqa: E402
import processing  # noqa: E402
from processing.core.Processing import Processing  # noqa: E402

Processing.initialize()
plugin, project, seen = distpu_qgis.classFactory(None), core.QgsProject.instance(), {}
plugin.initProcessing()


class Feedback(core.QgsProcessingFeedback):
    def __init__(self, cancel_at=None):
        super().__init__()
        self.log, self.warnings, self.steps = [], [], []
        self.progressChanged.connect(self.steps.append)
        self.progressChanged.connect(lambda done: cancel_at and done > cancel_at and self.cancel())

    def pushInfo(self, text):
        self.log.append(text)

    def pushWarning(self, text):
        self.warnings.append(text)


def path(name):
    return str(Path(name).absolute())


def in_memory(name, title):
    layer = core.QgsVectorLayer(path(name)).materialize(core.QgsFeatureRequest())
    layer.setName(title)
    return project.addMapLayer(layer)


def run(label, algorithm, cancel_at=None, how=processing.run, **parameters):
    feedback = Feedback(cancel_at)
    try:
        result = how(
            algorithm if not isinstance(algorithm, str) else f"distpu:{algorithm}",
            parameters,
            feedback=feedback,
        )
    except core.QgsProcessingException as error:
        result = {"error": str(error)}
    seen[label] = {
        "result": result,
        "log": feedback.log,
        "warnings": feedback.warnings,
        "steps": feedback.steps,
    }


settings, key = core.QgsSettings(), "Processing/Configuration/DISTPU_COMMAND"
settings.setValue(key, "")
run("missing", "grid", INPUT=path("survey.gpkg"), OUTPUT=path("never.tif"))
settings.setValue(key, sys.argv[2])

survey, older = in_memory("survey.gpkg", "--my survey; $(ls) ö"), in_memory("older.gpkg", "older")
shore = in_memory("shore.gpkg", "shore")
common = {"Z": "bed level", "SPACING": "5"}
run(
    "grid",
    "grid",
    INPUT=survey,
    SHORE=shore,
    SHORE_Z=30,
    SLOPE=True,
    OUTLIERS="keep",
    OUTPUT=path("grid.tif"),
    **common,
)
survey.selectByExpression("$x < 500200")
selection = core.QgsProcessingFeatureSourceDefinition(survey.id(), True)
bounds = "500000,500200,5000000,5000300 [EPSG:32633]"
run("selection", "grid", INPUT=selection, BOUNDS=bounds, OUTPUT=path("selection.tif"), **common)
run("bad", "grid", INPUT=survey, Z="bed level", SPACING="wide", OUTPUT=path("never.tif"))
run("validate", "validate", INPUT=survey, Z="bed level", OUTPUT=path("validate.csv"))
run(
    "join",
    "join",
    INPUT_1=selection,
    Z_1="bed level",
    OTHERS=[older],
    OFFSET_OTHERS="auto",
    SPACING="5",
    OUTPUT=path("join.tif"),
)
run(
    "canopy",
    "grid",
    FILES=path("cloud.las"),
    SPACING=2,
    PRODUCT="dsm",
    WATER=path("pond.gpkg"),
    OUTPUT=path("dsm.tif"),
)
run("river", "grid", FILES=path("river.xyz"), SPACING=2, CHANNEL=path("banks.gpkg"), OUTPUT=path("bed.tif"))
run("ground", "ground", FILES=path("cloud.las"), OUTPUT=path("classified.las"))
run("toe", "volume", INPUT=path("join.tif"), FROM_OUTLINE=True, WITHIN=shore, OUTPUT=path("toe.csv"))
run("fill", "fill", INPUT=path("voids.tif"), OUTPUT=path("fill.tif"))
run(
    "volume",
    "volume",
    INPUT=path("join.tif"),
    BASE=path("voids.tif"),
    WITHIN=shore,
    OUTPUT=path("volume.csv"),
    PLOT=path("volume.png"),
)
run(
    "lengths",
    "join",
    INPUT_1=older,
    OFFSET_1="-300cm",
    UNIT="m",
    Z_MIN="-500cm",
    Z_MAX=7.5,
    MAX_DISTANCE="0.01km",
    SPACING="5",
    OUTPUT=path("lengths.tif"),
)
run("level", "volume", INPUT=path("lengths.tif"), LEVEL="-150cm", OUTPUT=path("level.csv"))
run("plain level", "volume", INPUT=path("lengths.tif"), LEVEL=-1.5, OUTPUT=path("plain.csv"))

large = {"INPUT": survey, "Z": "bed level", "SPACING": "0.15", "WORKERS": "1", "OUTPUT": path("large.tif")}
run("cancelled", "grid", cancel_at=70, **large)
seen["kept"] = [Path("large.tif").exists(), Path("large.tif.partial").exists()]
run("resumed", "grid", **large)
seen["copies"] = [each.name for each in Path(sys.argv[1]).glob("distpu/inputs/*")]

before = set(project.mapLayers())
run(
    "loaded",
    "grid",
    how=processing.runAndLoadResults,
    INPUT=survey,
    OUTPUT=path("loaded.tif"),
    SUSPECTS=path("suspects.csv"),
    **common,
)
added = [layer for name, layer in project.mapLayers().items() if name not in before]
seen["layers"] = {
    layer.name().partition(": ")[2]: layer.renderer().type() for layer in added if layer.renderer()
}

model, fixed = core.QgsProcessingModelAlgorithm("lake"), core.QgsProcessingModelChildParameterSource
first, second = (core.QgsProcessingModelChildAlgorithm(f"distpu:{name}") for name in ("grid", "volume"))
first.setChildId("first")
second.setChildId("second")
for name, value in {"INPUT": path("survey.gpkg"), **common}.items():
    first.addParameterSources(name, [fixed.fromStaticValue(value)])
second.addParameterSources("INPUT", [fixed.fromChildOutput("first", "OUTPUT")])
model.addChildAlgorithm(first)
model.addChildAlgorithm(second)
run("model", model)


def cloud_options(condition, crs):
    """Debian's QGIS cannot open a point cloud, so this stands in for the layer of a file in EPSG:32633."""
    system = core.QgsCoordinateReferenceSystem
    layer = SimpleNamespace(
        name=lambda: "cloud",
        providerType=lambda: "copc",
        subsetString=lambda: condition,
        crs=lambda: system(crs),
        dataProvider=lambda: SimpleNamespace(crs=lambda: system("EPSG:32633")),
    )
    try:
        return distpu_qgis.layers.reading_options(layer)
    except core.QgsProcessingException as error:
        return str(error)


seen["clouds"] = [
    cloud_options("", "EPSG:32633"),
    cloud_options("Classification = 2 OR Classification IN (9,40)", "EPSG:25833"),
    cloud_options("Z < 100", "EPSG:32633"),
]

Path("seen.json").write_text(json.dumps(seen, default=str))
project.clear()
plugin.unload()
