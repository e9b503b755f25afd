"""Compiled, serial, GIL-free functions of plain arrays.

Each kernel has a thin Python wrapper that allocates its output and makes its
arguments contiguous. Kernels check no bounds: the input layer vouches for indices.
"""
