"""PSNR and time of the denoiser, beside BM3D if it is installed, and the paper's method."""

import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from PIL import Image
from skimage import data, restoration

import bfemjax
from bfemjax.denoising.noise import Law
from bfemjax.denoising.paper import PATCH_SIZE, Recipe, restore_globally
from bfemjax.runtime.messages import progress_bar
from experiments import common

PEER = "BM3D" if find_spec("bm3d") else "non-local means"
_SAMPLED = Recipe(last_iter=0)
RECIPES = {
    "d = 39": _SAMPLED._replace(latent_dim=39),
    "d = 39, all patches": _SAMPLED._replace(latent_dim=39, n_patches=10**6),
    "d = 39, 60 iterations": _SAMPLED._replace(latent_dim=39, max_iter=60),
    "d = 39, ODV": _SAMPLED._replace(latent_dim=39, f_step="odv"),
    "d = 39, without patch means": _SAMPLED._replace(latent_dim=39, without_means=True),
    "d = K − 1": _SAMPLED,
    "d = K − 1, without patch means": _SAMPLED._replace(without_means=True),
}


def peer(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """Denoise with BM3D, or else with non-local means."""
    if PEER == "BM3D":
        import bm3d

        scale = np.ptp(noisy)
        return bm3d.bm3d(noisy / scale, sigma / scale) * scale
    return restoration.denoise_nl_means(noisy, h=0.6 * sigma, sigma=sigma, preserve_range=True)


def psnr(clean: np.ndarray, restored: np.ndarray, peak: float = 255) -> float:
    """Return the peak signal-to-noise ratio in dB."""
    return float(10 * np.log10(peak**2 / np.mean((clean - restored) ** 2)))


def add_noise(clean: np.ndarray, sigma: float) -> np.ndarray:
    """Add Gaussian noise, not clipped. Tuning used another seed."""
    return clean + sigma * np.random.default_rng(1000).normal(size=clean.shape)


def images(flags: Namespace) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the folder's grey images, or else scikit-image's camera."""
    for path in sorted(flags.data.glob("*.png")) if flags.data else ():
        yield path.stem, np.asarray(Image.open(path).convert("L"), float)
    if not flags.data:
        yield "camera", (data.camera()[100:164, 200:270] if flags.quick else data.camera()) * 1.0


def white(flags: Namespace) -> None:
    """White noise: with σ given, with nothing given, and the peer."""
    rows = {}
    for (name, clean), sigma in product(images(flags), [25] if flags.quick else [15, 25, 50]):
        noisy = add_noise(clean, sigma)
        blind, start = bfemjax.denoise(noisy, progress=False), time.perf_counter()
        given, middle = bfemjax.denoise(noisy, sigma, progress=False), time.perf_counter()
        theirs, end = peer(noisy, sigma), time.perf_counter()
        rows[name, sigma] = {
            "default": psnr(clean, given),
            PEER: psnr(clean, theirs),
            "ahead by": psnr(clean, given) - psnr(clean, theirs),
            "cost of no σ": psnr(clean, given) - psnr(clean, blind),
            "time over the peer's": (middle - start) / (end - middle),
        }
    frame = pd.DataFrame(rows).T
    common.report(frame, "PSNR in dB", flags.out, "denoising", 2)
    common.report(frame.groupby(level=1).mean(), "Means by σ", flags.out, "denoising-means", 2)
    draw_crops(
        data.camera()[:: 8 if flags.quick else 1, :: 8 if flags.quick else 1] * 1.0, flags.out
    )


def photons(flags: Namespace) -> None:
    """Noise that grows with brightness. The peer is given the law, as fitted on the truth."""
    rng, camera, cases = np.random.default_rng(1000), data.camera() / 255, {}
    for path in sorted((flags.data or Path()).glob("microscopy/*_noisy.tif")):
        truth = path.with_name(path.name.replace("noisy", "truth"))
        cases[path.stem] = tifffile.imread(path) * 1.0, tifffile.imread(truth) * 1.0, 255
    for peak in (5, 30):
        cases[f"camera, peak {peak}"] = rng.poisson(peak * camera) * 1.0, peak * camera, peak
    read = 8 * rng.poisson(30 * camera) + 4 * rng.normal(size=camera.shape)
    cases["camera, clipped to 8 bits"] = read.round().clip(0, 255), 240 * camera, 255
    rows = {}
    for name, (noisy, clean, peak) in cases.items():
        squares, levels = ((noisy - clean) ** 2).ravel(), clean.ravel()
        law = Law(*np.polyfit(levels, squares, 1, w=1 / (levels + levels.mean() / 4)))
        rows[name] = {
            "noisy": psnr(clean, noisy, peak),
            "default": psnr(clean, bfemjax.denoise(noisy, progress=False), peak),
            "as white": psnr(clean, bfemjax.denoise(noisy, noise="white", progress=False), peak),
            PEER: psnr(clean, law.invert(peer(law.stabilize(noisy), 1)), peak),
        }
    common.report(pd.DataFrame(rows).T, "PSNR in dB", flags.out, "denoising-photons", 2)


def paper_images(flags: Namespace) -> list[tuple[str, np.ndarray]]:
    """The images that the paper's table has, or camera without them."""
    return [pair for pair in images(flags) if pair[0] in ("barbara", "simpson", "camera")]


def paper(flags: Namespace) -> None:
    """The paper's method on its images."""
    rows = {}
    for (name, clean), sigma in product(paper_images(flags), (20, 30)):
        restored = bfemjax.denoise(add_noise(clean, sigma), sigma, method="paper", progress=False)
        rows[f"{name}, σ = {sigma}"] = psnr(clean, restored)
    common.report(
        pd.Series(rows, name="PSNR").to_frame(), "The method", flags.out, "paper-method", 2
    )


def variants(flags: Namespace) -> None:
    """What each choice in the paper's method is worth, at σ = 30."""
    frame = pd.DataFrame()
    for (name, clean), (variant, recipe) in product(paper_images(flags), RECIPES.items()):
        units = (add_noise(clean, 30)[..., None] / 30).astype(np.float32)
        rng, bar = np.random.default_rng(0), progress_bar(False, "")
        restored = restore_globally(units, PATCH_SIZE, None, rng, bar, recipe)
        frame.loc[variant, name] = psnr(clean, 30 * restored[..., 0])
        common.report(frame, "PSNR of the variants", flags.out, "paper-variants", 2)


def draw_crops(clean: np.ndarray, out: Path) -> None:
    """Draw crops of scikit-image's camera (CC0, by Lav Varshney), which span several tiles."""
    noisy = add_noise(clean, 30)
    images = {"Original": clean, "Noisy, σ = 30": noisy, "Restored": bfemjax.denoise(noisy, 30)}
    side = len(clean) * 2 // 5
    figure, axes = common.panels(3, (10, 7), rows=2)
    for row, (top, left) in enumerate(
        ((len(clean) // 9, len(clean) * 3 // 10), (len(clean) // 5, len(clean) - side))
    ):
        for ax, (title, image) in zip(axes[3 * row :], images.items(), strict=False):
            ax.imshow(
                image[top : top + side, left : left + side],
                cmap="gray",
                vmin=0,
                vmax=255,
                interpolation="nearest",
            )
            ax.set(xticks=[], yticks=[], title="" if row else title)
    common.save(figure, out, "denoising")


STUDIES = {study.__name__: study for study in (white, photons, paper, variants)}


def main(argv: Sequence[str] | None = None) -> None:
    """Run one study."""
    parser = common.parser(__doc__, "a folder of grey PNG images (default: scikit-image's camera)")
    parser.add_argument("study", nargs="?", choices=STUDIES, default="white")
    flags = parser.parse_args(argv)
    STUDIES[flags.study](flags)


if __name__ == "__main__":
    main()
