"""The means to compile the numerics. Nothing here knows about interpolation.

`compiler.py` has the decorators that compile a function with Numba, and the cache of machine code.
`lanes.py` gives compiled code a vector of eight doubles, on which one instruction works at once (SIMD).
"""
