"""Image denoising with mixtures fitted on the image's own patches."""
