"""The dashboard in real JupyterLab and Notebook."""

import importlib.util
import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from jupyter_lab import BROWSERS, PATIENCE, find_browser, jupyter_lab

from distpu._viz.relief import EMPTY

pytestmark = pytest.mark.slow

NAME = "<img src=x onerror=alert(1)>.zarr"
# A job waits after reading while the file `hold` exists, and its fit crawls while `slow` does. So the test
# never races the job.
SETUP = f"""
import pathlib, time
import numpy as np
import distpu
from distpu._io.store.workspace import Workspace

def keep(self, name, *content, keep=Workspace.keep):
    while not name.startswith("read-") and pathlib.Path("hold").exists():
        time.sleep(0.1)
    if name.startswith("fit-") and pathlib.Path("slow").exists():
        time.sleep(1.5)
    return keep(self, name, *content)

Workspace.keep = keep
points = np.random.default_rng(0).uniform(0, 1000, (20_000, 3))
points[:, 2] = np.sin(points[:, 0] / 90) * np.cos(points[:, 1] / 40)
points[:, 2] += np.random.default_rng(1).normal(0, 0.002, len(points))
job = dict(source=points, out={NAME!r}, spacing=5, patches_per_task=16, workers=2)
"""
CELLS = [SETUP, "distpu.submit(**job)", *2 * ["raster = distpu.grid(**job)"], f"distpu.attach({NAME!r})"]
CELLS.append("distpu.grid(points, spacing=-1)")


@pytest.fixture
def lab(tmp_path, request):
    application = getattr(request, "param", "jupyterlab")
    modules = ("playwright", application, "anywidget")
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if not find_browser():
        missing.append(f"a browser on PATH ({', '.join(BROWSERS)})")
    if missing:
        stop = pytest.fail if os.environ.get("DISTPU_REQUIRE_BROWSER") else pytest.skip
        stop(f"The dashboard's browser test needs {' and '.join(missing)}.")
    with jupyter_lab(tmp_path, application=application) as opened:
        yield opened


def expect(locator):
    from playwright import sync_api

    sync_api.expect.set_options(timeout=PATIENCE * 1000)
    return sync_api.expect(locator)


def number_in(locator):
    return int(re.sub(r"\D", "", locator.text_content()))


def see_the_count_rise(view):
    expect(view.locator(".distpu-fittedLabel")).to_contain_text("patches fitted")
    fitted = view.locator(".distpu-fitted")
    expect(fitted).to_have_text(re.compile("^[1-9]"))
    before = number_in(fitted)
    expect(fitted).not_to_have_text(f"{before:,}")
    assert before < number_in(fitted) < number_in(view.locator(".distpu-fittedLabel"))
    expect(view).to_have_attribute("data-state", "running")


def hover_in_the_middle(view, awaited="Patch"):
    view.locator("canvas").hover()
    tip = view.locator(".distpu-tip")
    expect(tip).to_contain_text(awaited)
    words = tip.locator("> *").all_text_contents()
    return dict(zip(words[::2], words[1::2], strict=True))


def errors_in(lab):
    return lab.page.locator('[data-mime-type="application/vnd.jupyter.stderr"]').last


def colours_on(view):
    return view.locator("canvas").evaluate(
        """canvas => new Set(new Int32Array(
            canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.buffer)).size"""
    )


def pixels_of(view):
    """Every fourth row of the map after its next repaint, as hexadecimal colours."""
    return np.array(
        view.locator("canvas").evaluate(
            """async canvas => {
                for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
                const {width, height} = canvas;
                const bytes = canvas.getContext('2d').getImageData(0, 0, width, height).data;
                const code = at => 1 << 24 | bytes[at] << 16 | bytes[at + 1] << 8 | bytes[at + 2];
                const hex = at => '#' + code(at).toString(16).slice(1);
                return Array.from({length: height >> 2}, (_, row) =>
                    Array.from({length: width}, (_, column) => hex(4 * (4 * row * width + column))));
            }"""
        )
    )


def see_pixels(view, are_right):
    """The panel updates four times a second, and must have drawn the map within three updates.

    The wait is on a timer of the same page, which a busy machine delays as much as it delays the panel's.
    """
    for _ in range(3):
        view.evaluate("() => new Promise(resolve => setTimeout(resolve, 260))")
    assert are_right(pixels_of(view)), "The map was not drawn as expected."


def see_empty_cells_hatched(view, theme):
    expect(view).to_have_attribute("data-theme", theme)
    ground, line = EMPTY[theme]
    see_pixels(view, lambda pixels: (pixels == ground).mean() > 0.2 and (pixels == line).mean() > 0.05)


def see_a_change_drawn_though_the_map_was_hidden_for_one_frame(view):
    """JupyterLab hides its page so briefly when the theme changes. No size changes between two frames."""
    before = pixels_of(view)
    view.get_by_label("Uncertainty").evaluate(
        """box => {
            const canvas = box.closest('.distpu-dashboard').querySelector('canvas');
            box.click();
            canvas.style.display = 'none';
            requestAnimationFrame(() => (canvas.style.display = ''));
        }"""
    )
    see_pixels(view, lambda pixels: not np.array_equal(pixels, before))


def test_watch_hover_cancel_resume_and_attach(lab):
    from distpu._io.outputs.patch_table import read_patch_table

    (lab.folder / "slow").touch()
    (lab.folder / "hold").touch()
    lab.open("watch.ipynb", CELLS)
    lab.run(0)
    view = lab.run(1).locator(".distpu-dashboard")
    expect(view.locator(".distpu-progress")).to_contain_text("20,000points read")
    assert (pixels_of(view) != "#000000").mean() > 0.05
    (lab.folder / "hold").unlink()
    see_the_count_rise(view)
    assert view.locator(".distpu-title").text_content() == NAME
    assert view.locator("img").count() == 0
    assert view.locator(".distpu-link").get_attribute("href").startswith("http://127.0.0.1:")
    centre = [float(part) for part in hover_in_the_middle(view)["Centre"].split(",")]
    assert centre == pytest.approx([500, 500], abs=20)

    view.get_by_role("button", name="Cancel").click()
    expect(view).to_have_attribute("data-state", "cancelled")
    expect(view.locator(".distpu-alerts")).to_contain_text("has stopped")
    expect(view.locator("[data-key=running] span")).to_have_text("0")
    assert number_in(view.locator("[data-key=waiting]")) > 0
    assert not (lab.folder / NAME).exists()

    # The map and its button work too while `grid` blocks the kernel.
    view = lab.run(2).locator(".distpu-dashboard")
    see_the_count_rise(view)
    view.get_by_role("button", name="Cancel").click()
    expect(view).to_have_attribute("data-state", "cancelled")
    lab.wait_until_idle()
    expect(errors_in(lab)).to_have_text(re.compile(r"^(Interrupted|JobCancelledError): .*has stopped.*\s*$"))

    (lab.folder / "slow").unlink()
    view = lab.run(3).locator(".distpu-dashboard")
    expect(view).to_have_attribute("data-state", "done")
    table = read_patch_table(str(lab.folder / NAME))
    expect(view.locator("[data-key=done] span")).to_have_text(f"{len(table['status']):,}")
    expect(view.get_by_label("Raster")).to_be_visible()
    expect(view.locator(".distpu-ruler")).to_have_text(re.compile("^[125]00$"))
    expect(view.locator(".distpu-finding span:first-child")).to_have_text(
        ["Range of height", "Expected RMSE"]
    )
    shown = hover_in_the_middle(view, "height")
    assert list(shown) == ["height", "Position"]
    z, error = shown["height"].replace("−", "-").split(" ± ")
    assert len(z.partition(".")[2]) == len(error.partition(".")[2])
    assert len(error.lstrip("0.")) == 2
    x, y = map(float, shown["Position"].split(","))
    assert float(z) == pytest.approx(np.sin(x / 90) * np.cos(y / 40), abs=0.1)
    view.get_by_label("Uncertainty").check()
    expect(view.locator(".distpu-heightScale")).to_contain_text("standard deviation")
    expect(view.locator(".distpu-heightScale .distpu-ticks")).to_contain_text("≥")
    greatest = view.locator(".distpu-clipped").text_content().removeprefix("Clipped: values reach ")
    assert float(greatest) == pytest.approx(float(xr.open_zarr(lab.folder / NAME).z_std.max()), rel=0.05)
    view.get_by_label("Uncertainty").uncheck()

    for _ in range(3):
        view.get_by_title("Zoom in").click()
    expect(view.locator("canvas")).to_have_attribute("data-detailed", "true")
    assert colours_on(view) > 100
    expect(view.get_by_label("Ellipses")).not_to_be_checked()
    plain = pixels_of(view)
    view.get_by_label("Ellipses").check()
    assert (pixels_of(view) != plain).mean() > 0.05

    view = lab.run(4).locator(".distpu-dashboard")
    view.get_by_role("button", name="LOOCV error").click()
    expect(view.locator(".distpu-legend .distpu-ramp")).to_be_visible()
    expect(view.locator(".distpu-legend .distpu-clipped")).to_contain_text("Clipped: values reach")
    shown = hover_in_the_middle(view)
    assert next(iter(shown)) == "height"
    patch = int(re.sub(r"\D", "", next(name for name in shown if name.startswith("Patch"))))
    assert float(shown["LOOCV error"]) == pytest.approx(table["loocv_error"][patch], rel=0.06)
    assert int(shown["Points"]) == table["point_count"][patch]
    anisotropy = table["shape"][patch].max() / table["shape"][patch].min()
    assert float(shown["Anisotropy"].split()[0]) == pytest.approx(anisotropy, rel=0.01)

    lab.set_theme("Dark")
    lab.run(5)
    expect(errors_in(lab)).to_have_text(re.compile(r"^InputError: `spacing` -1 [^\n]*\s*$"))

    pictures = lab.page.locator(".distpu-still img")
    expect(pictures).to_have_count(2)
    expect(pictures.first).to_be_hidden()
    lab.reopen("watch.ipynb")
    expect(pictures.first).to_be_visible()
    expect(lab.page.get_by_text("model not found").first).to_be_attached()
    assert "model not found" not in lab.page.inner_text("body")
    assert [error for error in lab.errors if "model not found" not in error] == []
    assert lab.foreign_requests == []


JOINED = f"""
middle = points[(abs(points[:, :2] - 500) < 200).all(axis=1)]
new = distpu.Source(middle, name={NAME!r}, priority=1, offset=2)
sources = [distpu.Source(points[:2000], name="old"), new]
distpu.submit(sources, spacing=10, bounds=(-500, 0, 1500, 1000), max_distance=50, workers=2)
"""


def test_sources_have_a_layer_a_key_and_a_name_under_the_pointer(lab):
    lab.open("sources.ipynb", [SETUP + JOINED])
    view = lab.run(0).locator(".distpu-dashboard")
    expect(view).to_have_attribute("data-state", "done")
    expect(view.locator("[data-stage=join]")).to_have_attribute("data-when", "past")
    expect(view.locator(".distpu-finding").last).to_have_text(f"Offset, as given2.0002. {NAME}")
    expect(view.locator("[data-key=empty]")).to_have_text("empty")
    see_empty_cells_hatched(view, "light")
    lab.set_theme("Dark")
    see_empty_cells_hatched(view, "dark")
    see_a_change_drawn_though_the_map_was_hidden_for_one_frame(view)
    view.get_by_label("Sources").check()
    expect(view.get_by_label("Uncertainty")).not_to_be_checked()
    keys = view.locator(".distpu-sourceKeys .distpu-key")
    expect(keys).to_have_text(["1. old", f"2. {NAME}", "No source (background)"])
    assert hover_in_the_middle(view, "Source")["Source"] == f"2. {NAME}"
    assert view.locator("img").count() == 0
    assert lab.errors == []


ON_PROCESSES = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from cluster_kit import cluster_of_processes
client = cluster_of_processes()
distpu.submit(**job | dict(client=client, workers=None, patches_per_task=None, out="b.zarr", spacing=0.625))
"""
DOUBTFUL = "distpu.submit(points[:300] / 1000 + (10, 50, 0), 'c.zarr')._ended.wait()\ndistpu.attach('c.zarr')"
CONSTANT = "distpu.submit(points[:300] * (1, 1, 0) + (0, 0, 0.1))"


def cell_of(lab, number):
    return lab.page.locator(".jp-Notebook .jp-CodeCell").nth(number)


def press_on_the_map(view, keys):
    view.locator("canvas").click()
    view.page.keyboard.press(keys)


@pytest.mark.parametrize("lab", ["jupyterlab", "notebook"], indirect=True)
def test_keys_narrow_windows_reloads_and_a_restart(lab):
    slow, saved = lab.folder / "slow", lab.folder / "lives.ipynb"
    slow.touch()
    lab.open(
        saved.name,
        [SETUP, *2 * ["distpu.submit(**job, overwrite=True)"], "distpu.grid(**job, overwrite=True)"],
    )
    lab.run(0)
    view = lab.run(1).locator(".distpu-dashboard")
    see_the_count_rise(view)
    lab.run(2)
    expect(errors_in(lab)).to_contain_text("distpu.attach")

    # The map keeps its own keys, and leaves the others to the notebook.
    ruler = view.locator(".distpu-ruler").text_content()
    for keys in ("+", "+", "ArrowDown"):
        press_on_the_map(view, keys)
    expect(view.locator(".distpu-ruler")).not_to_have_text(ruler)
    expect(cell_of(lab, 1)).to_have_class(re.compile("jp-mod-active"))
    press_on_the_map(view, "Control+s")
    lab.wait_until_saved(saved, "the job was running")

    for width in (420, 800, 1280):
        lab.page.set_viewport_size({"width": width, "height": 1100})
        lab.page.wait_for_timeout(300)
        cancel, whole = view.get_by_role("button", name="Cancel").bounding_box(), view.bounding_box()
        assert cancel["x"] + cancel["width"] < whole["x"] + whole["width"]

    # After a reload, the notebook still gets the picture and the figures.
    lab.reload(saved.name)
    see_the_count_rise(view)
    slow.unlink()
    expect(lab.page.locator(".distpu-still img")).to_have_count(1)
    lab.save()
    assert "Expected RMSE" in saved.read_text()
    assert "the job was running" not in saved.read_text() and "read 0 of 0" not in saved.read_text()

    # A kernel that waits for its job cannot give the map back, so a line says that the job goes on.
    slow.touch()
    see_the_count_rise(lab.run(3).locator(".distpu-dashboard"))
    lab.reload(saved.name)
    expect(cell_of(lab, 3).get_by_text("the job goes on")).to_be_visible()
    lab.page.wait_for_function("window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel")
    lab.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.session.kernel.interrupt()")
    expect(cell_of(lab, 3).locator(".distpu-dashboard")).to_have_attribute("data-state", "cancelled")

    view = lab.run(2).locator(".distpu-dashboard")
    see_the_count_rise(view)
    lab.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
    expect(view.locator(".distpu-alerts")).to_contain_text("The kernel has gone")
    expect(view.get_by_role("button", name="Cancel")).to_be_hidden()
    expect(view.locator(".distpu-left")).to_have_text("–")


def test_previews_worker_processes_and_odd_jobs(lab):
    failing = "distpu.submit(points, spacing=1e-9)"
    lab.open(
        "odd.ipynb", [SETUP, ON_PROCESSES, DOUBTFUL, CONSTANT, failing, "distpu.submit(points, dry_run=True)"]
    )
    lab.run(0)
    view = lab.run(1).locator(".distpu-dashboard")
    expect(view).to_have_attribute("data-state", "done")
    shown = hover_in_the_middle(view, "Preview")
    assert shown["height"].startswith("about ") and "±" not in shown["height"]

    alerts = lab.run(2).locator(".distpu-alerts")
    expect(alerts).to_contain_text("look like longitude and latitude")
    view = lab.run(3).locator(".distpu-dashboard")
    expect(view.locator(".distpu-heightScale")).to_contain_text("0.1")
    assert not re.search(r"\d{9}", view.inner_text() + hover_in_the_middle(view, "height")["height"])
    press_on_the_map(view, "Shift+Enter")
    expect(cell_of(lab, 4)).to_have_class(re.compile("jp-mod-active"))
    view = lab.run(4).locator(".distpu-dashboard")
    expect(view).to_have_attribute("data-state", "failed")
    assert not re.search(r"(?<![\d,])0\s*points read", view.inner_text())
    expect(lab.run(5)).to_contain_text("a dry run has no map")
