"""Inputs on a web server, on loopback, that signs its links and has bad moments."""

import http.server
import re
import threading
import traceback

import pandas as pd
import pytest
from surveys import UTM, dem, report, save, save_geotiff, save_las, scatter

import distpu
from distpu._cli.main import main
from distpu._io import network

pytestmark = pytest.mark.slow

SECRET = "s3cr3t" * 45


class Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        path = self.server.folder / self.path.partition("?")[0].lstrip("/")
        fault = self.server.fault(self)
        if isinstance(fault, int) or not path.is_file():
            return self.send_error(fault or 404)
        whole = path.read_bytes()
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        first, end = (int(asked[1]), int(asked[2] or len(whole)) + 1) if asked else (0, len(whole))
        content = whole[first:end]
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", len(content))
        if asked:
            self.send_header("Content-Range", f"bytes {first}-{first + len(content) - 1}/{len(whole)}")
        self.end_headers()
        if fault == "silence":
            self.server.closing.wait()
        elif self.command == "GET":
            self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(network, "PAUSES", (0.01,) * 3)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.fault, server.closing = (
            tmp_path / "served",
            lambda request: None,
            threading.Event(),
        )
        server.folder.mkdir()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


def serve(server, name):
    """A file of 2,000 points."""
    path, points = server.folder / name, scatter(count=2000)
    if path.suffix == ".gpkg":
        geopandas = pytest.importorskip("geopandas")
        geopandas.GeoSeries.from_xy(*points.T, crs=UTM).to_file(path)
    else:
        {
            ".csv": lambda: save(path, points),
            ".parquet": lambda: pd.DataFrame(points, columns=list("xyz")).to_parquet(path),
            ".laz": lambda: save_las(path, points, UTM),
            ".tif": lambda: save_geotiff(path, dem().values),
            ".nc": lambda: dem().to_netcdf(path),
        }[path.suffix]()
    return f"{server.url}/{name}"


NAMES = ["a.csv", "a.parquet", "a.laz", "a.tif", "a.nc", "a.gpkg"]


@pytest.mark.parametrize("fault", [503, "cut"])
@pytest.mark.parametrize("name", NAMES)
def test_a_passing_fault_is_tried_again(server, name, fault):
    url, requests = serve(server, name), []
    server.fault = lambda request: requests.append(1) or (fault if len(requests) % 3 == 2 else None)
    found = distpu.info(url)
    assert (found["points"], found["z_range"]) == (2000, distpu.info(server.folder / name)["z_range"])
    assert len(requests) > 1


@pytest.mark.parametrize("status", [503, 403])
@pytest.mark.parametrize("name", NAMES[:4])
def test_a_lasting_fault_exits_1_and_keeps_the_work(server, tmp_path, capsys, name, status):
    url, work = serve(server, name), tmp_path / "dem.zarr.partial"
    server.fault = lambda request: status if work.exists() else None
    words = ["grid", f"{url}?sig={SECRET}", "-o", str(tmp_path / "dem.zarr"), "--spacing", "20"]
    assert main(words) == 1
    said = capsys.readouterr().err
    assert url in said and "resume" in said and "corrupt" not in said and "s3cr3t" not in said
    assert not [path for path in work.rglob("*") if path.is_file() and b"s3cr3t" in path.read_bytes()]
    server.fault, words[1] = lambda request: None, f"{url}?sig=renewed"
    assert main(words) == 0
    assert "Resuming" in capsys.readouterr().err


def test_a_server_that_falls_silent_is_not_waited_for_without_end(server, monkeypatch):
    monkeypatch.setattr(network, "SILENCE", 0.1)
    url = serve(server, "a.csv")
    server.fault = lambda request: "silence" if request.command == "GET" else None
    with pytest.raises(ConnectionError, match=r"a\.csv cannot be fetched"):
        distpu.info(url)


@pytest.mark.parametrize("name", NAMES)
def test_a_long_signed_url_is_read_and_kept_out_of_the_raster(server, name):
    url = serve(server, name)
    server.fault = lambda request: None if request.path.endswith(SECRET) else 403
    raster = distpu.grid(f"{url.replace('//', '//me:s3cr3t@')}?X-Amz-Signature={SECRET}", spacing=20)
    assert report(raster)["points"] == 2000
    assert url in raster.attrs["distpu_inputs"] and "s3cr3t" not in repr(raster.attrs)


@pytest.mark.parametrize("function", [distpu.grid, distpu.info, distpu.fill, distpu.load, distpu.plot])
def test_a_traceback_holds_no_secret(server, function):
    server.fault = lambda request: 403
    url = f"{server.url.replace('//', '//me:s3cr3t@')}/a.tif?token={SECRET}"
    with pytest.raises((distpu.InputError, OSError)) as raised:
        function(url)
    assert "s3cr3t" not in "".join(traceback.format_exception(raised.value))


def test_a_file_that_changes_between_two_calls_is_fetched_again(server):
    """It keeps its size, and this server gives neither a date nor a tag."""
    pytest.importorskip("netCDF4")
    for level in (1.0, 2.0):
        (dem() * 0 + level).to_netcdf(server.folder / "a.nc")
        url = f"{server.url}/a.nc"
        assert float(distpu.grid(url, spacing=50).z.mean()) == pytest.approx(level)


@pytest.mark.parametrize(("name", "query"), [("LAKE.SHP", ""), ("lake.shp", f"?token={SECRET}")])
def test_a_shapefile_brings_its_index_and_its_crs(server, name, query):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    points = scatter(count=300)
    outline = shapely.MultiPoint(points[:, :2]).convex_hull.buffer(-20)
    geopandas.GeoSeries([outline], crs=UTM).to_crs(4326).to_file(server.folder / "lake.shp")
    expected = distpu.grid(points, crs=UTM, clip=server.folder / "lake.shp")
    for path in list(server.folder.iterdir()) if name.isupper() else []:
        path.rename(path.with_name(path.name.upper()))
    assert distpu.grid(points, crs=UTM, clip=f"{server.url}/{name}{query}").z.equals(expected.z)
