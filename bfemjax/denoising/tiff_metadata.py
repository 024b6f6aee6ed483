"""The metadata that a TIFF keeps through denoising."""

from typing import Any

import tifffile

from bfemjax.basics.tiffs import GDAL_METADATA, NO_DATA, PLACE_TAGS, copied_tags
from bfemjax.denoising.pictures import ORIENTATION, Picture

# What ImageJ's description says about the layout, which is written afresh.
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def carried(file: Any, series: Any, axes: str, picture: Picture) -> dict[str, Any]:
    """Return the arguments that write an image's axes, pixel size and place on the map again."""
    page, tags = series.keyframe, series.keyframe.tags
    shaped = len(axes) == len(picture.stack) + len(page.shape) + picture.last_axis
    metadata: dict[str, Any] = {"axes": axes} if shaped else {}
    options: dict[str, Any] = {"metadata": metadata}
    if file.is_imagej:
        metadata |= {
            k: _escaped(v) for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT
        }
        options |= {"imagej": True, "compression": None}
    elif file.is_ome:
        metadata |= _ome(file, series)
        options["ome"] = True
    elif file.shaped_metadata:
        metadata |= {k: v for k, v in file.shaped_metadata[0].items() if k not in ("shape", "axes")}
    resolution = [tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(value and all(value) for value in resolution):
        turned = tags.valueof(ORIENTATION, 1) > 4
        options |= {"resolution": resolution[:: 1 - 2 * turned]}
        options |= {"resolutionunit": page.resolutionunit}
    if len(page.extrasamples) == picture.pixels.shape[-1] - (3 if picture.colour else 1) > 0:
        options["extrasamples"] = page.extrasamples
    geo = copied_tags(tags, (*PLACE_TAGS, GDAL_METADATA, NO_DATA))
    return options | {"extratags": [(*tag, True) for tag in geo]}


def _escaped(value: Any) -> Any:
    """Write a short text in ASCII, as ImageJ does: µm as \\u00B5m."""
    if not isinstance(value, str) or "\n" in value:
        return value
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in value)


def _ome(file: Any, series: Any) -> dict[str, Any]:
    """Return a series' own name and pixel size, and what is said of its channels and planes."""
    images = _listed(tifffile.xml2dict(file.ome_metadata)["OME"].get("Image"))
    if len(images) != len(file.series):
        return {}
    image = images[file.series.index(series)]
    pixels = image["Pixels"]
    own = {k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    own |= {key: str(image[key]) for key in ("Name", "Description") if image.get(key)}
    for part, prefixes, count in (
        ("Channel", ("Name", "Color", "Emission", "Excitation"), None),
        ("Plane", ("Position", "DeltaT", "ExposureTime"), len(series)),
    ):
        entries = _listed(pixels.get(part))
        if entries and count in (None, len(entries)):
            keys = [
                k for k in entries[0] if k.startswith(prefixes) and all(k in e for e in entries)
            ]
            own[part] = {key: [entry[key] for entry in entries] for key in keys}
    return own


def _listed(entries: Any) -> list[Any]:
    return entries if isinstance(entries, list) else [entries] if entries else []
