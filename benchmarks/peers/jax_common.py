"""What all of JAX's kernels share: its settings, the size of a block, the ramp and the timing of a run."""

import jax
import jax.numpy as jnp

from benchmarks.peers.measuring import timed

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

BLOCK_BITS = 10  # a block's arrays then fit the second-level cache; smaller blocks are no quicker
BLOCK = 1 << BLOCK_BITS


def timed_run(kernel, name_numbers=lambda price: {"price": float(price)}):
    """`kernel(blocks, seed)` as a run for `measuring`, compiled beforehand."""

    def run(paths, seed):
        seconds, result = timed(lambda: jax.block_until_ready(kernel(paths // BLOCK, seed)))
        return seconds, name_numbers(result)

    run(BLOCK, 0)
    return run


def ramp(distance, width):
    """A step at 0. With a width it is a smooth cubic, which suits Sobol points better than a line does."""
    if not width:
        return jnp.where(distance >= 0, 1.0, 0.0)
    share = distance / width + 0.5
    return jnp.where(share <= 0, 0.0, jnp.where(share >= 1, 1.0, share * share * (3 - 2 * share)))
