"""What every reader of TIFF files needs: tags to carry over, and a check for absent parts."""

from collections.abc import Iterable
from typing import Any

DESCRIPTION, GDAL_METADATA, NO_DATA = 270, 42112, 42113
# GeoTIFF's tags, and the rational polynomials of a satellite's view.
PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)

# A tag's code, type, count and value.
Tag = tuple[int, Any, int, Any]


def copied_tags(tags: Any, codes: Iterable[int]) -> tuple[Tag, ...]:
    """Return some of a page's tags, ready to be written. tifffile takes other text as bytes."""
    found = [tags[code] for code in codes if code in tags]
    return tuple(
        (t.code, t.dtype, t.count, t.value.encode() if isinstance(t.value, str) else t.value)
        for t in found
    )


def check_whole(series: Any) -> None:
    """Refuse an image whose absent planes tifffile would fill with zeros."""
    if absent := sum(page is None for page in series):
        raise ValueError(
            f"{absent} of its planes are absent, or in other files that must lie beside it"
        )
