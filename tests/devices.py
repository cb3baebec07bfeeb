"""Meshes for the tests. The CPU is split into four devices, but a machine may have only one GPU."""

import math

import jax
import pytest


def make_mesh(shape, names, axis_types=None):
    if jax.device_count() < math.prod(shape):
        pytest.skip(f"needs {math.prod(shape)} devices")
    return jax.make_mesh(shape, names, axis_types)
