"""A real JupyterLab or Notebook on loopback, in headless Chromium. The benchmark shares it with the tests."""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
PATIENCE = 240  # seconds; the first job of a fresh install compiles
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_SETTINGS = {
    "@jupyterlab/apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "@jupyterlab/notebook-extension/tracker": {"windowingMode": "none"},
}


def find_browser():
    return next(filter(None, map(shutil.which, BROWSERS)), None)


class Lab:
    def __init__(self, page, folder, address, token, application):
        self._path = "lab/tree" if application == "jupyterlab" else "notebooks"
        self.page, self.folder, self.address, self._token = page, folder, address, token
        self.errors, self.foreign_requests = [], []
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", lambda error: self.errors.append(error.stack or error.message))
        page.route(lambda url: url.startswith("http") and not url.startswith(address), self._refuse)

    def _refuse(self, route):
        self.foreign_requests.append(route.request.url)
        route.abort()

    def open(self, name, cells):
        import nbformat

        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
        notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
        nbformat.write(notebook, self.folder / name)
        self._visit(name)

    def reopen(self, name):
        """Save the notebook, end its kernel, and open it with a new one."""
        self.save()
        self.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.shutdown()")
        self._visit(name)

    def save(self):
        self.page.evaluate("jupyterapp.shell.currentWidget.context.save()")

    def wait_until_saved(self, path, text):
        deadline = time.monotonic() + PATIENCE
        while text not in path.read_text():
            assert time.monotonic() < deadline, f"The notebook was not saved with {text!r}."
            self.page.wait_for_timeout(100)  # a plain sleep would hold up the page's requests

    def reload(self, name):
        """Save the notebook and load its page again, while its kernel goes on."""
        self.save()
        self.page.goto(f"{self.address}/{self._path}/{name}?token={self._token}")

    def _visit(self, name):
        self.page.goto(f"{self.address}/{self._path}/{name}?reset&token={self._token}")
        self.wait_until_idle()
        self.page.evaluate("jupyterapp.shell.collapseLeft()")

    def wait_until_idle(self):
        self.page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
        )

    def run(self, cell):
        """Start a cell, without waiting for it."""
        self.page.evaluate(
            """cell => {
                jupyterapp.shell.currentWidget.content.activeCellIndex = cell;
                jupyterapp.commands.execute('notebook:run-cell');
            }""",
            cell,
        )
        return self.page.locator(".jp-Notebook .jp-CodeCell").nth(cell)

    def set_theme(self, name):
        self.page.evaluate(
            "theme => jupyterapp.commands.execute('apputils:change-theme', {theme})", f"JupyterLab {name}"
        )
        self.page.wait_for_selector(f".distpu-dashboard[data-theme={name.lower()}]")
        self.page.wait_for_selector("#jupyterlab-splash", state="detached")


@contextlib.contextmanager
def jupyter_lab(folder, pixel_ratio=1, application="jupyterlab"):
    from playwright.sync_api import sync_playwright

    folder, token = Path(folder), secrets.token_hex(16)
    private = folder / ".jupyter"
    for plugin, settings in _SETTINGS.items():
        file = private / "settings" / f"{plugin}.jupyterlab-settings"
        file.parent.mkdir(parents=True)
        file.write_text(json.dumps(settings))
    places = {
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTER_DATA_DIR": "data",
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
        "IPYTHONDIR": "ipython",
    }
    environment = os.environ | {name: str(private / place) for name, place in places.items()}
    command = [sys.executable, "-m", application, "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += ["--port=0", "--expose-app-in-browser", "--LabApp.extension_manager=readonly"]
    with (private / "log").open("w") as log:
        server = subprocess.Popen(
            command, cwd=folder, env=environment | {"JUPYTER_TOKEN": token}, stdout=log, stderr=log
        )
    try:
        address = _address(server, private)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=find_browser(), args=_OFFLINE)
            page = browser.new_page(viewport={"width": 1280, "height": 1100}, device_scale_factor=pixel_ratio)
            yield Lab(page, folder, address, token, application)
    finally:
        server.terminate()  # which also shuts its kernels down
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()


def _address(server, private):
    deadline = time.monotonic() + PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        for file in private.glob("runtime/jpserver-*.json"):
            with contextlib.suppress(ValueError):  # half written
                return f"http://127.0.0.1:{json.loads(file.read_text())['port']}"
        time.sleep(0.1)
    raise RuntimeError(f"JupyterLab did not start:\n{(private / 'log').read_text()}")
