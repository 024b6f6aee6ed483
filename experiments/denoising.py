"""PSNR and time of the denoiser, beside non-local means and, if it is installed, BM3D."""

import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from skimage import data, metrics, restoration

import bfemjax
from experiments import common

CASES = (("barbara", 20), ("barbara", 30), ("simpson", 20), ("simpson", 30), ("boat", 30))

Denoiser = Callable[[np.ndarray, float], np.ndarray]


def denoisers(quick: bool) -> dict[str, Denoiser]:
    """Return each method as a function of the noisy image and the true σ."""
    found: dict[str, Denoiser] = {
        "default": lambda noisy, sigma: bfemjax.denoise(noisy, sigma, progress=False),
        "σ estimated": lambda noisy, _: bfemjax.denoise(noisy, progress=False),
        "non-local means": lambda noisy, sigma: restoration.denoise_nl_means(
            noisy, patch_size=7, patch_distance=11, h=0.6 * sigma, sigma=sigma, preserve_range=True
        ),
    }
    if not quick:
        found["paper's method"] = lambda noisy, sigma: bfemjax.denoise(
            noisy, sigma, method="paper", progress=False
        )
        if find_spec("bm3d"):
            import bm3d

            found["BM3D"] = lambda noisy, sigma: bm3d.bm3d(noisy / 255, sigma / 255) * 255
    return found


def add_noise(clean: np.ndarray, sigma: float) -> np.ndarray:
    """Add Gaussian noise, not clipped."""
    return clean + sigma * np.random.default_rng(0).normal(size=clean.shape)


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


def main(argv: Sequence[str] | None = None) -> None:
    """Print both tables. The first image's times include compilation."""
    flags = common.parser(
        __doc__, "a folder with barbara.png, simpson.png and boat.png (default: use camera)"
    ).parse_args(argv)
    camera = (data.camera()[100:164, 200:270] if flags.quick else data.camera()).astype(float)
    cases = {("camera", 30): camera}
    if flags.data:
        cases = {
            case: np.asarray(Image.open(flags.data / f"{case[0]}.png").convert("L"), float)
            for case in CASES
        }
    psnr, seconds = {}, {}
    for (name, sigma), clean in cases.items():
        for method, denoise in denoisers(flags.quick).items():
            start = time.perf_counter()
            restored = denoise(add_noise(clean, sigma), sigma)
            seconds[name, sigma, method] = time.perf_counter() - start
            psnr[name, sigma, method] = metrics.peak_signal_noise_ratio(
                clean, restored, data_range=255
            )
    common.report(pd.Series(psnr).unstack(sort=False), "PSNR in dB", flags.out, "denoising", 2)
    times = pd.Series(seconds).unstack(sort=False)
    peer = "BM3D" if "BM3D" in times else "non-local means"
    title = f"Time over that of {peer}, which took {times[peer].mean():.1f} s on average"
    common.report(times.div(times[peer], axis=0), title, flags.out, "denoising-time", 2)
    draw_crops(camera, flags.out)


if __name__ == "__main__":
    main()
