"""Compiled kernels: arrays in, arrays out. They know no names, frames or files."""
