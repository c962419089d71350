import threading

import pytest

from distpu._stages.indexing.precompile import compile_ahead


@pytest.mark.slow
def test_a_second_process_compiles_the_fit_and_the_distances_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    compile_ahead()
    for thread in threading.enumerate():
        if thread.name == "distpu compiler":
            thread.join()
    compiled = {path.name.split("-")[0] for path in tmp_path.rglob("*.nbi")}
    assert compiled == {"fitting._fit", "distance.lower_distances"}
