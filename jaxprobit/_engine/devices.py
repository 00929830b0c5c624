"""Compiling for the devices that JAX has, and how much work suits one of them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxprobit._engine.threads import core_count
from jaxprobit._numerics.precision import full_precision

# Elements in one array of a block. On a CPU a few such arrays fit a core's own cache.
_CPU_ELEMENTS = 2**16
# On an accelerator: room for some dozens of temporaries, with most of the memory to spare.
_BYTES_FOR_AN_ELEMENT = 1024
# Wide vectors measured a third faster. Eigen's threads would compete with ours, and would make
# the order of a sum depend on the number of cores.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": False}


def on_cpu() -> bool:
    return jax.local_devices()[0].platform == "cpu"


def block_elements(device: Any = None) -> int:
    """How many elements an array of one block should hold."""
    device = device or jax.local_devices()[0]
    if device.platform == "cpu":
        return _CPU_ELEMENTS
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 * 2**30)
    return max(_CPU_ELEMENTS, floor_power_of_two(memory / _BYTES_FOR_AN_ELEMENT))


def speed() -> float:
    """A cautious guess at a device's speed, in CPU cores. It only sets the length of a call."""
    return 1.0 if on_cpu() else 30.0


def worker_count() -> int:
    return max(len(jax.local_devices()), core_count() if on_cpu() else 1)


def floor_power_of_two(value: float) -> int:
    return 1 << max(int(value), 1).bit_length() - 1


@functools.cache
def _compiler_options() -> dict[str, Any]:
    if not on_cpu():
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=_CPU_OPTIONS).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:  # an XLA that no longer knows them
        return {}
    return _CPU_OPTIONS


@functools.cache
def compiled(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """``jax.jit``, put off until first use so that importing starts no backend."""
    return jax.jit(
        full_precision(function), static_argnums=static_argnums, compiler_options=_compiler_options()
    )


@contextlib.contextmanager
def computing_in(dtype: DTypeLike) -> Iterator[None]:
    """Settings for this thread alone, so that results don't depend on the caller's."""
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
