"""Showing a result as shaded relief, with its colours, its uncertainty and its suspects as further layers."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis.core import (
    QgsBilinearRasterResampler,
    QgsColorRampShader,
    QgsHillshadeRenderer,
    QgsMarkerSymbol,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterBandStats,
    QgsRasterLayer,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QColor, QPainter

# From the least value to the greatest.
_LAND = ("#6fae7c", "#d9e6a5", "#e6c48f", "#c49a7c", "#ffffff")
_DEPTHS = ("#eefaf0", "#9adbc8", "#4ba8cf", "#3566b5")
_DOUBT = ("#fffbe0", "#fdae61", "#a50026")
_METRES_IN_A_DEGREE = 111_200
_LEAST_RELIEF = (
    0.06  # of the raster's width. Flatter ground is exaggerated to this, or its shading would not show.
)
_BRIGHTNESS = 55  # of 255, so that level ground leaves the colours almost as they are
_SAMPLE = 250_000  # cells, from which a band's range is taken

_waiting: list[_Styler] = []  # QGIS does not keep the Python objects alive


def style_on_loading(context: Any, raster: str, suspects: str | None) -> None:
    if context.willLoadLayerOnCompletion(raster):
        _waiting.append(_Styler(suspects))
        context.layerToLoadOnCompletionDetails(raster).setPostProcessor(_waiting[-1])


class _Styler(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, suspects: str | None) -> None:
        super().__init__()
        self._suspects = suspects

    def postProcessLayer(self, layer: QgsRasterLayer, context: Any, feedback: Any) -> None:
        dataset, project = gdal.Open(layer.source()), context.project()
        bands = {
            dataset.GetRasterBand(number).GetDescription(): number
            for number in range(1, layer.bandCount() + 1)
        }
        are_depths = dataset.GetRasterBand(1).GetMetadataItem("positive") == "down"
        _shade(layer, are_depths)

        heights = QgsRasterLayer(layer.source(), f"{layer.name()}: {'depth' if are_depths else 'height'}")
        _colour(heights, 1, _DEPTHS if are_depths else _LAND)
        # Multiplied, the two look the same whichever lies on top.
        for each in (layer, heights):
            each.setBlendMode(QPainter.CompositionMode.CompositionMode_Multiply)
        project.addMapLayer(heights)
        if "z_std" in bands:
            doubt = QgsRasterLayer(layer.source(), f"{layer.name()}: uncertainty")
            _colour(doubt, bands["z_std"], _DOUBT)
            project.addMapLayer(doubt)
            project.layerTreeRoot().findLayer(doubt).setItemVisibilityChecked(False)
        if self._suspects:
            address = f"{Path(self._suspects).absolute().as_uri()}?type=csv&xField=x&yField=y"
            suspects = QgsVectorLayer(address, f"{layer.name()}: suspects", "delimitedtext")
            if suspects.isValid() and suspects.featureCount():
                suspects.setCrs(layer.crs())
                suspects.renderer().setSymbol(
                    QgsMarkerSymbol.createSimple({"color": "#d1004b", "size": "1.6"})
                )
                project.addMapLayer(suspects)


def _range_of(layer: QgsRasterLayer, band: int) -> tuple[float, float]:
    wanted = QgsRasterBandStats.Stats.Min | QgsRasterBandStats.Stats.Max
    found = layer.dataProvider().bandStatistics(band, wanted, layer.extent(), _SAMPLE)
    return found.minimumValue, found.maximumValue


def _shade(layer: QgsRasterLayer, are_depths: bool) -> None:
    """Depths lit from the south-east look as heights do from the north-west."""
    renderer = QgsHillshadeRenderer(layer.dataProvider(), 1, 135 if are_depths else 315, 45)
    (least, greatest), true_scale = (
        _range_of(layer, 1),
        1 / _METRES_IN_A_DEGREE if layer.crs().isGeographic() else 1,
    )
    relief = greatest - least if greatest > least else math.inf
    renderer.setZFactor(max(true_scale, _LEAST_RELIEF * layer.extent().width() / relief))
    layer.setRenderer(renderer)
    layer.brightnessFilter().setBrightness(_BRIGHTNESS)
    # With the nearest cell's value, the shading would show the rows and columns.
    layer.resampleFilter().setZoomedInResampler(QgsBilinearRasterResampler())
    layer.resampleFilter().setZoomedOutResampler(QgsBilinearRasterResampler())


def _colour(layer: QgsRasterLayer, band: int, colours: tuple[str, ...]) -> None:
    least, greatest = _range_of(layer, band)
    ramp, shader = QgsColorRampShader(least, greatest), QgsRasterShader(least, greatest)
    values = [least + (greatest - least) * place / (len(colours) - 1) for place in range(len(colours))]
    ramp.setColorRampItemList(
        [
            QgsColorRampShader.ColorRampItem(value, QColor(colours[place]), f"{value:.4g}")
            for place, value in enumerate(values)
        ]
    )
    ramp.setSourceColorRamp(ramp.createColorRamp())
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), band, shader)
    renderer.setClassificationMin(least)
    renderer.setClassificationMax(greatest)
    layer.setRenderer(renderer)
