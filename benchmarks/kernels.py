"""How near the fit and the blend come to one core's arithmetic peak, and what instructions they use."""

import os
import re
import tempfile
import time
from collections.abc import Callable

os.environ["NUMBA_CACHE_DIR"] = (
    _cache := tempfile.TemporaryDirectory()
).name  # cached code hides its assembly

import numba
import numpy as np

from distpu._numerics.method import preset
from distpu._numerics.rbf import blending
from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.kernels import TERRAIN
from distpu._numerics.simd.lanes import WIDTH, load, splat, store
from distpu._numerics.spatial.cover import Support
from distpu._numerics.tuning import fitting as tuning
from distpu._numerics.tuning.sites import Sites

POINTS = 36
ENTRY_FLOPS = 41  # distance 5, root 1, exponential 28, the rest of the kernel 7


def best_of(function: Callable[[], object]) -> float:
    seconds = []
    for _ in range(6):
        started = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def peak_of(chains: int) -> float:
    """Multiply-adds a second, times two, in so many independent chains of vectors."""
    names = [f"chain{number}" for number in range(chains)]
    lines = [
        "def run(memory, rounds):",
        "    factor = load(memory, 0)",
        *(f"    {name} = splat({number})" for number, name in enumerate(names)),
        "    for _ in range(rounds):",
        *(f"        {name} = {name} * factor + factor" for name in names),
        f"    store(memory, 1, {' + '.join(names)})",
    ]
    scope = {"load": load, "splat": splat, "store": store}
    exec("\n".join(lines), scope)  # each chain must be a variable of its own, to stay in a register
    run = numba.njit(scope["run"])
    return 2 * chains * WIDTH * 10**7 / best_of(lambda: run(np.full((2, WIDTH), 0.5), 10**7))


@numba.njit
def factorise(system: systems.System, count: int, kernel: int, rounds: int) -> None:
    for _ in range(rounds):
        systems.factorise(system, count, kernel)


def report(name: str, flops: float, seconds: float, peak: float, compiled: Callable) -> None:
    assembly = "".join(compiled.inspect_asm().values())  # type: ignore[attr-defined]
    registers = re.findall(r"vfn?m(?:add|sub)\d+pd\s.*%([xyz]mm)", assembly)
    used = ", ".join(f"{registers.count(kind)} on {kind}" for kind in sorted(set(registers))) or "none found"
    rate = flops / seconds
    print(
        f"{name}: {seconds * 1e9:,.0f} ns, {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of peak; "
        f"vector multiply-adds: {used}"
    )


def main() -> None:
    random = np.random.default_rng(0)
    # Too few chains leave pipelines idle, and too many spill where a vector takes two registers.
    peak = max(peak_of(chains) for chains in (4, 5, 6, 7, 8, 10, 12, 16))
    print(f"peak: {peak / 1e9:.1f} GFLOP/s")

    system = systems.allocate(POINTS, 2)
    system.points[:, :POINTS], system.present[:] = 5 * random.random((2, POINTS, WIDTH)), 1
    seconds = best_of(lambda: factorise(system, POINTS, TERRAIN, 5000)) / 5000 / WIDTH
    flops = POINTS * (POINTS - 1) / 2 * ENTRY_FLOPS + POINTS**3 / 3 + 2 * POINTS**2
    report(f"build and factorise {POINTS} points", flops, seconds, peak, factorise)

    fixed = {"start": (0, 0, 0, -60, -3, -1), "widths": (1, 0, 0, 0, 0, 0), "evaluations": 0}
    method = preset("auto", 2).with_tuning(**fixed)
    points, places = random.random((POINTS, 2)), random.random((200_000, 2))
    support = Support(np.arange(POINTS, dtype=np.int32)[None], *np.full((2, 1), POINTS, np.int32))
    sites = Sites(
        np.zeros((1, 2)),
        np.ones(1),
        np.full(1, 2.0),
        support,
        points,
        points[:, 0] ** 2,
        np.zeros(POINTS),
        np.zeros(1),
        np.ones(1, bool),
    )
    patches, sums = tuning.fit(method, sites, 2).patches, blending.empty_sums(places, False)
    members = np.array([0, len(places)]), np.arange(len(places), dtype=np.int32)
    seconds = best_of(
        lambda: blending.accumulate(method, patches, points, places, *members, sums, True)
    ) / len(places)
    report(
        "one patch at one cell, with its variance",
        POINTS * (ENTRY_FLOPS + 6) + POINTS**2,
        seconds,
        peak,
        blending._accumulate,
    )


if __name__ == "__main__":
    main()
