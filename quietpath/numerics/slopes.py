"""The partial derivatives of a closed form that is applied path by path, such as a bridge's chance."""

from collections.abc import Callable, Sequence

from quietpath.numerics.arrays import Array

TINY_STEP = 1e-7  # about the root of rounding, which is best for a one-sided difference


def local_slopes(
    function: Callable[..., Array], arguments: Sequence[Array], scales: Sequence[Array | float]
) -> list[Array]:
    """In each argument, to about seven digits. Its scale is how far it moves before the function bends."""
    here, slopes = function(*arguments), []
    for place, (argument, scale) in enumerate(zip(arguments, scales, strict=True)):
        step = TINY_STEP * scale
        moved = [*arguments[:place], argument + step, *arguments[place + 1 :]]
        slopes.append((function(*moved) - here) / step)
    return slopes
