"""QGIS's layers as files that the command can read."""

from __future__ import annotations

import hashlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProviderRegistry,
    QgsRasterFileWriter,
    QgsRasterPipe,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)

from .command import own_folder

_POINT_CLOUDS = ("pdal", "copc")
_BY_CLASS = re.compile(r'"?Classification"?\s*(?:=\s*(\d+)|IN\s*\(([\d,\s]+)\))', re.IGNORECASE)


class Files:
    """A layer that is more than a file is copied to one.

    A copy is named by its contents, and stays until its job succeeds. So a stopped job finds its input
    unchanged, and resumes.
    """

    def __init__(self, context: Any) -> None:
        self._context = context
        self._copies: list[Path] = []

    def of_parameter(self, algorithm: Any, parameters: dict[str, Any], name: str) -> str | None:
        """Of a feature source, which may be a layer's selection."""
        source = algorithm.parameterAsSource(parameters, name, self._context)
        if source is None:
            return None
        given, layer = parameters[name], algorithm.parameterAsVectorLayer(parameters, name, self._context)
        is_part = isinstance(given, QgsProcessingFeatureSourceDefinition) and (
            given.selectedFeaturesOnly or given.featureLimit >= 0 or getattr(given, "filterExpression", "")
        )
        if is_part:  # a selection comes in any order, but survey lines are told by the order of their points
            return self._copy_features(source, QgsFeatureRequest().addOrderBy("$id"))
        return (layer is not None and _own_file(layer)) or self._copy_features(source, QgsFeatureRequest())

    def of_layer(self, layer: Any) -> str:
        if isinstance(layer, QgsVectorLayer):
            return _own_file(layer) or self._copy_features(layer, QgsFeatureRequest())
        path, is_as_stored = Path(layer.source()), layer.crs() == layer.dataProvider().crs()
        if layer.providerType() in _POINT_CLOUDS and path.is_file():
            return str(path.absolute())
        if layer.providerType() != "gdal":
            raise QgsProcessingException(
                f"The layer {layer.name()} holds no heights in a file. Export it first."
            )
        has_own_nodata = bool(layer.dataProvider().userNoDataValues(1))
        return (
            str(path.absolute())
            if path.exists() and is_as_stored and not has_own_nodata
            else self._copy_raster(layer)
        )

    def of_text(self, name: str, text: str) -> str:
        draft = self._draft(name)
        draft.write_text(text, encoding="utf-8")
        return self._keep(draft)

    def discard(self) -> None:
        for folder in self._copies:
            shutil.rmtree(folder, ignore_errors=True)

    def _copy_features(self, source: Any, request: QgsFeatureRequest) -> str:
        draft, options = self._draft(f"{source.sourceName()}.fgb"), QgsVectorFileWriter.SaveVectorOptions()
        options.driverName, options.layerOptions = (
            "FlatGeobuf",
            ["SPATIAL_INDEX=NO"],
        )  # which keeps their order
        kind = QgsWkbTypes.linearType(source.wkbType())
        if QgsWkbTypes.geometryType(kind) != QgsWkbTypes.GeometryType.PointGeometry:
            kind = QgsWkbTypes.multiType(kind)
        writer = QgsVectorFileWriter.create(
            str(draft), source.fields(), kind, source.sourceCrs(), self._context.transformContext(), options
        )
        for feature in source.getFeatures(request):
            if writer.hasError() or (
                feature.hasGeometry() and not writer.addFeature(_as_kind(feature, kind))
            ):
                raise QgsProcessingException(
                    f"{source.sourceName()} cannot be copied: {writer.errorMessage()}"
                )
        del writer  # which closes the file
        return self._keep(draft)

    def _copy_raster(self, layer: Any) -> str:
        draft, provider, pipe = self._draft(f"{layer.name()}.tif"), layer.dataProvider(), QgsRasterPipe()
        pipe.set(provider.clone())
        size = provider.xSize(), provider.ySize(), provider.extent()
        if QgsRasterFileWriter(str(draft)).writeRaster(
            pipe, *size, layer.crs(), self._context.transformContext()
        ):
            raise QgsProcessingException(f"{layer.name()} cannot be copied. Export it to a GeoTIFF first.")
        return self._keep(draft)

    def _draft(self, name: str) -> Path:
        (parent := own_folder() / "inputs").mkdir(parents=True, exist_ok=True)
        self._copies.append(Path(tempfile.mkdtemp(dir=parent)))
        return self._copies[-1] / re.sub(r"[^\w.-]", "_", name)[-60:]

    def _keep(self, draft: Path) -> str:
        digest = hashlib.sha256(draft.name.encode())
        with draft.open("rb") as file:
            for block in iter(lambda: file.read(1 << 20), b""):
                digest.update(block)
        folder = draft.parent.with_name(digest.hexdigest()[:16])
        if (folder / draft.name).exists():
            shutil.rmtree(draft.parent)
        else:
            draft.parent.rename(folder)
        self._copies.append(folder)
        return str(folder / draft.name)


def reading_options(layer: Any) -> dict[str, str]:
    """Give the options with which a point cloud's file is read as its layer shows it.

    A cloud is too large to copy. So a CRS that was set in QGIS becomes `crs`, and a filter becomes `classes`.
    """
    if layer.providerType() not in _POINT_CLOUDS:
        return {}
    options = {}
    if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():
        options["crs"] = (
            layer.crs().authid() if layer.crs().authid().startswith("EPSG") else layer.crs().toWkt()
        )
    condition = layer.subsetString().strip() if hasattr(layer, "subsetString") else ""  # from QGIS 3.26
    if not condition:
        return options
    terms = [_BY_CLASS.fullmatch(term.strip()) for term in re.split(r"(?i)\bOR\b", condition)]
    if not all(terms):
        raise QgsProcessingException(
            f"The layer {layer.name()} has the filter {condition}, and distpu can filter a cloud only by its "
            "classes. Export the filtered layer, or remove the filter."
        )
    return options | {"classes": ",".join(term[1] or term[2] for term in terms)}


def _as_kind(feature: QgsFeature, kind: Any) -> QgsFeature:
    geometry = QgsGeometry(feature.geometry())
    geometry.convertToStraightSegment()
    if QgsWkbTypes.isMultiType(kind):
        geometry.convertToMultiType()
    feature.setGeometry(geometry)
    return feature


def _own_file(layer: QgsVectorLayer) -> str | None:
    """If the layer is all that its file holds, and nothing else."""
    provider = layer.dataProvider()
    if layer.providerType() != "ogr" or layer.subsetString() or layer.isModified():
        return None
    if layer.crs() != provider.crs() or layer.fields().names() != provider.fields().names():
        return None
    parts = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
    path = Path(parts["path"])
    is_whole = not parts.get("geometryType") and len(provider.subLayers()) <= 1
    if is_whole and path.suffix.lower() == ".gpkg":  # where a layer lists only itself
        is_whole = len(QgsProviderRegistry.instance().querySublayers(str(path))) == 1
    is_known = path.suffix.lower() in (".gpkg", ".shp", ".geojson", ".fgb")
    return str(path.absolute()) if is_whole and is_known and path.is_file() else None
