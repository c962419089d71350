"""The figures that sum up a finished raster."""

import pytest

from distpu._geo.units import ZAxis
from distpu._viz.panels import new_figure
from distpu._viz.summary import summarise, with_error
from distpu._viz.summary_panel import add_summary


def source(name, offset, offset_std=None):
    return {"name": name, "offset": offset, "offset_std": offset_std}


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2024802.5, 4262.8, "2,024,800 ± 4,300"),
        (-1.38374, 0.0558, "−1.384 ± 0.056"),
        (-0.001, 0.0999, "0.00 ± 0.10"),
        (313.3, None, "313.3"),
    ],
)
def test_a_value_has_as_many_digits_as_its_error_allows(value, error, text):
    assert with_error(value, error) == text


def test_every_kind_of_figure_is_given_with_its_unit():
    report = {
        "expected_rmse": 0.15469,
        "levelling": {"crossings": 560, "misfit_before": 0.466, "misfit_after": 0.1423},
        "sources": [source("lidar", 0.0), source("<b>sonar", -1.38374, 0.0558)],
        "water": {"area": 494526.6, "volume": 2024802.5, "volume_std": 4262.8, "mean_depth": 4.094},
    }
    assert summarise(report, (0.0, 9.2833), ZAxis("m", "down"), "m") == [
        ("Range of depth", "0.00 to 9.28 m", ""),
        ("Expected RMSE", "0.155 m", "of the interpolated cells"),
        ("Misfit after levelling", "0.142 m", "RMS at 560 crossings; 0.466 m before"),
        ("Offset, estimated", "−1.384 ± 0.056 m", "2. <b>sonar"),
        ("Volume within the shore", "2,024,800 ± 4,300 m³", "area 494,527 m²; mean depth 4.09 m"),
    ]


def test_of_many_offsets_the_largest_are_shown():
    report = {"sources": [source("day", -float(number)) for number in range(1, 11)]}
    _, *largest, others = summarise(report, (0, 1), ZAxis(), None)
    assert [finding.remark for finding in largest] == ["7. day", "8. day", "9. day", "10. day"]
    assert others == ("Other offsets", "up to 6.00", "6 sources")


def test_what_a_job_lacks_is_said():
    assert summarise({"patches": 9, "expected_rmse": None}, None, ZAxis(), None) == [
        ("Range of height", "none", "every cell is empty"),
    ]


def test_long_text_stays_in_the_saved_picture_and_above_its_map():
    figure, (axes,) = new_figure(1, 3.0, "")
    findings = summarise({"sources": [source(r"$\no$ long name" * 30, 1.0)] * 9}, (0, 1), ZAxis(), None)
    add_summary(figure, "a long title " * 40, findings, ["Something $^_$ deserves a look. " * 90] * 20, "")
    figure.draw_without_rendering()
    assert figure.texts[-1].get_text() == "And 14 more warnings."
    for text in figure.texts:
        box = text.get_window_extent()
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        assert not box.overlaps(axes.get_window_extent())
