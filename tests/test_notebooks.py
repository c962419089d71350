"""Every notebook runs from top to bottom, in an empty folder."""

import json
import re
from pathlib import Path

import pytest
from cluster_kit import until

pytestmark = pytest.mark.slow

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("anywidget")

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
WIDGET = "application/vnd.jupyter.widget-view+json"
# What each must come out with.
EXPECTED = {
    "1-quick-start": [r"RMSE: 1?\d\.\d m"],
    "2-the-paper": [r"16000 +3\.49e-04 +4\.55e-07 +\S+ +\d\.\d\de-0[6-9]"],
    "3-cluster": ["'cancelled'", "survey.zarr, done", r"Computed 250,000 of 99,\d{3},\d{3} cells"],
    "4-voids-and-validation": [r"Largest change elsewhere: 0\.0\n", "linear"],
    "5-several-sources": [r"tracks .* -1[12]\.\d", r"RMSE, joined: 1\d\.\d m", r"lidar: 0\.0\n"],
    "6-lidar": [r"Lake at 9[45]\.\d+ m", r"Tallest tree: (19|20)\.\d m"],
}


def test_the_notebooks_are_stripped_and_use_only_public_names():
    assert [path.stem for path in NOTEBOOKS] == list(EXPECTED)
    for path in NOTEBOOKS:
        for cell in nbformat.read(path, 4).cells:
            assert not cell.get("outputs")
            assert "distpu._" not in cell.source


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    bundles = [output.get("data", {}) for output in outputs]
    text = "\n".join(output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs)
    for pattern in EXPECTED[path.stem]:
        assert re.search(pattern, text), text
    assert any(WIDGET in bundle for bundle in bundles)
    assert any(
        "distpu-still" in bundle.get("text/html", "") and "<img" in bundle["text/html"] for bundle in bundles
    )
    plots = sum(len(re.findall(r"distpu\.plot\(|plt\.show\(", cell.source)) for cell in notebook.cells)
    assert sum("image/png" in bundle for bundle in bundles) == plots
    assert not list(tmp_path.iterdir())


def test_the_quick_start_resumes_if_its_cell_is_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = json.loads((Path(__file__).parents[1] / "notebooks/1-quick-start.ipynb").read_text("utf-8"))
    setting_up, submitting, *_ = (
        "".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"
    )
    names = {}
    exec(setting_up + "\n" + submitting, names)
    until(lambda: names["job"].status().stage != "read")
    names["job"].cancel()
    exec(submitting, names)
    names["job"].result()
    assert names["job"].status().notes[0].startswith("Resuming")
