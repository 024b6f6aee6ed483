"""JAX's persistent cache of compiled programs, in a folder private to the user."""

import os
import warnings

import jax
from platformdirs import user_cache_path


def enable_cache() -> None:
    """Turn the cache on, unless its folder is open to others: it holds code that will be run."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        folder = user_cache_path("bfemjax")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            info = folder.stat()
            if hasattr(os, "getuid") and (info.st_uid != os.getuid() or info.st_mode & 0o022):
                raise PermissionError("others can write to it")
        except OSError as error:
            warnings.warn(f"Compiled programs are not kept in {folder}: {error}.", stacklevel=1)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
