"""Run the code on the manual's pages, and keep the pictures that it saves."""

import re
import shlex
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import jax
from matplotlib import pyplot

from bfemjax import cli
from experiments import common

DOCS = Path(__file__).parents[1] / "docs"


def run_page(page: Path) -> int:
    """Run a page's blocks of Python and of commands, in the current folder. Say how many."""
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    names, wide = {}, jax.config.jax_enable_x64
    try:
        for language, code in blocks:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif any(cli.main(shlex.split(line)[1:]) for line in code.splitlines()):
                raise RuntimeError(f"A command of {page.name} failed: {code}")
    finally:
        jax.config.update("jax_enable_x64", wide)
        pyplot.close("all")
    return len(blocks)


def main(argv: Sequence[str] | None = None) -> None:
    """Draw the pictures of the tutorial, the page on inference and the examples."""
    out = common.parser(__doc__).parse_args(argv).out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for page in (
            DOCS / "tutorial.md",
            DOCS / "inference.md",
            *sorted(DOCS.glob("examples/*.md")),
        ):
            run_page(page)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, out)


if __name__ == "__main__":
    main()
