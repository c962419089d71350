"""The radial kernels φ(r) and their derivatives, which both the fit and the blend use.

    imq        1 / √(1 + r²), the inverse multiquadric
    matern     (1 + r) exp(-r), the Matérn function of smoothness 3/2, which is C2
    wendland   (1 - r)⁴ (4 r + 1) for r < 1, and 0 beyond: Wendland's C2 function
    terrain    (1 - ρ) [(1 + r) exp(-r) + t (1 - r - exp(-r))] + ρ [exp(-r) - t r]

Each is 1 at r = 0. In the terrain kernel, the rough share ρ allows breaks of slope. The tension t keeps the
kernel falling far away, as a spline's does. With ρ = t = 0 it is the Matérn kernel, which is computed so.

The functions take r², where r is a distance after the patch's metric has scaled it. So r has no unit, and
there is no shape parameter here. All the arguments but `kernel` are vectors of eight lanes.

Reference: H. Wendland, Scattered Data Approximation, Cambridge University Press, 2005.
"""

from distpu._numerics.simd.compiler import inlined
from distpu._numerics.simd.lanes import Lanes, decay, if_less, inverse_sqrt, sqrt

IMQ, MATERN, WENDLAND, TERRAIN = range(4)  # compiled code knows a kernel by its number
KERNELS = {"imq": IMQ, "matern": MATERN, "wendland": WENDLAND, "terrain": TERRAIN}

_CUSP_RADIUS = 1e-12  # up to this r, a place counts as lying on the point itself


@inlined
def wendland(squared: Lanes) -> Lanes:
    """Give Wendland's C2 function, (1 - r)₊⁴ (4 r + 1), from r²."""
    r = sqrt(squared)
    to_edge = if_less(r, 1.0, 1.0 - r, 0.0)
    return (to_edge * to_edge) * (to_edge * to_edge) * (4.0 * r + 1.0)


@inlined
def wendland_slope(squared: Lanes) -> Lanes:
    """Give φ'(r) / r of Wendland's C2 function, which is -20 (1 - r)₊³, from r²."""
    to_edge = if_less(squared, 1.0, 1.0 - sqrt(squared), 0.0)
    return -20.0 * to_edge * to_edge * to_edge


@inlined
def terrain(squared: Lanes, rough: Lanes, tension: Lanes) -> Lanes:
    """Give the terrain kernel, from r². With s = 1 - ρ, it is exp(-r) (1 - s t + s r) + s t - t r."""
    r = sqrt(squared)
    smooth = 1.0 - rough
    return decay(r) * ((1.0 - smooth * tension) + smooth * r) + (smooth * tension - tension * r)


@inlined
def radial(kernel: int, squared: Lanes, rough: Lanes, tension: Lanes) -> Lanes:
    """Give the kernel's value φ(r), from r². For MATERN, `rough` and `tension` must be 0."""
    if kernel == IMQ:
        return inverse_sqrt(1.0 + squared)
    if kernel == WENDLAND:
        return wendland(squared)
    return terrain(squared, rough, tension)


@inlined
def radial_slope(kernel: int, squared: Lanes, rough: Lanes, tension: Lanes) -> Lanes:
    """Give φ'(r) / r, from r². The gradient of φ(|x|) is that times x.

    A rough terrain kernel has a cusp at r = 0, and so no gradient there. The result is then 0.
    """
    if kernel == IMQ:
        return -1.0 / (sqrt(1.0 + squared) * (1.0 + squared))
    if kernel == WENDLAND:
        return wendland_slope(squared)
    r = sqrt(squared)
    exponential = decay(r)
    smooth = 1.0 - rough
    slope = (exponential * (smooth * tension - rough) - tension) / r - smooth * exponential
    return if_less(_CUSP_RADIUS, r, slope, 0.0)


@inlined
def lift(tension: Lanes, extent: Lanes) -> Lanes:
    """Give the constant to add to the terrain kernel, for points within `extent` of their patch's centre.

    The term -t r is only conditionally positive definite, but a Cholesky factorisation needs a positive
    definite matrix. Adding 4 t extent to every entry makes it so. That changes neither the interpolant nor
    its variance, because the system has a constant mean, which absorbs it.
    """
    return 4.0 * tension * extent
