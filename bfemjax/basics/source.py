"""Whether the package's files are still those that this process imported."""

from pathlib import Path

ROOT = Path(__file__).parents[1]


def _stamps() -> set[tuple[Path, int, int, int]]:
    try:
        files = {path: path.stat() for path in ROOT.glob("*/*.py")}
    except OSError:
        return set()
    return {(path, f.st_size, f.st_mtime_ns, f.st_ctime_ns) for path, f in files.items()}


_AT_IMPORT = _stamps()


def unchanged() -> bool:
    """Tell whether no file has changed since the package was imported."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT
