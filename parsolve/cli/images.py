"""x as an image or a volume: its shape, its files and its picture."""

from __future__ import annotations

import re
from importlib.util import find_spec
from math import isqrt, prod
from typing import TYPE_CHECKING

from parsolve.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes

ENDINGS = (".npy", ".tif", ".tiff", ".png")
_WHITE = 255


def image_shape(text: str | None, pixels: int) -> tuple[int, ...]:
    """The sides that --shape gives, or else those of a square."""
    if text is None:
        if isqrt(pixels) ** 2 != pixels:
            raise InputError(f"{pixels} unknowns make no square image; give --shape ROWS,COLUMNS")
        return (isqrt(pixels),) * 2
    if not re.fullmatch(r"\d{1,18}( *[,x] *\d{1,18}){1,2}", text.strip()):
        raise InputError(f"--shape must be two or three whole numbers, such as 64,48, not {text!r}")
    if prod(shape := tuple(map(int, re.split("[,x]", text)))) != pixels:
        raise InputError(f"--shape {text} has {prod(shape)} pixels, but there are {pixels} unknowns")
    return shape


def require_format(path: str, shape: tuple[int, ...]) -> None:
    """Find out before the solve that `write_image` cannot write this."""
    if path.lower().endswith(".npy"):
        return
    if len(shape) != 2:
        raise InputError(f"--image {path} cannot hold a volume; write an .npy")
    if find_spec("PIL") is None:
        raise InputError(f"--image {path} needs Pillow: run `pip install pillow`, or write an .npy")


def write_image(path: str, image: np.ndarray) -> None:
    """An .npy is exact, a TIFF has 32-bit floats, and a PNG runs from black at the least value to white."""
    import numpy as np

    from parsolve.data import replacing

    with replacing(path) as temporary, open(temporary, "w+b") as file:
        if path.lower().endswith(".npy"):
            np.save(file, image)
            return
        from PIL import Image

        if path.lower().endswith(".png"):
            grey = _WHITE * (image - image.min()) / (np.ptp(image) or 1)
            Image.fromarray(grey.round().astype(np.uint8)).save(file, "PNG")
        else:
            Image.fromarray(image.astype(np.float32)).save(file, "TIFF")


def draw_image(axes: Axes, image: np.ndarray) -> None:
    """The image, or the middle slice of a volume."""
    middle = len(image) // 2
    shown = axes.imshow(image if image.ndim == 2 else image[middle], cmap="gray")
    axes.set(title="x" if image.ndim == 2 else f"x, slice {middle}")
    axes.figure.colorbar(shown, ax=axes)
