"""Arrays as compact text, which page.base.js reads back."""

import base64
import zlib
from typing import Any

import numpy as np

from bfemjax.basics.blocks import Floats


def as_bytes(array: Any, dtype: str) -> str:
    """Write an array's entries in this type."""
    return base64.b64encode(np.ascontiguousarray(array, dtype).tobytes()).decode()


def deflated(content: bytes) -> str:
    """Write bytes compressed, as a browser's DecompressionStream reads them."""
    return base64.b64encode(zlib.compress(content)).decode()


def packed(rows: Floats) -> dict[str, Any]:
    """Round a matrix to 16 bits, which is finer than any screen."""
    low, step = float(rows.min()), float(np.ptp(rows)) / 65535 or 1.0
    codes = as_bytes(np.rint((rows - low) / step), "<u2")
    return {"rows": len(rows), "low": low, "step": step, "codes": codes}
