import pytest

from bfemjax.cli.arguments import parser
from bfemjax.cli.commands import read_options
from bfemjax.io.dataset import read_dataset


@pytest.fixture
def read(tmp_path):
    """Read text, bytes, what a function writes, or with None the file that `name` points to."""

    def read(content, *flags, name="table.csv"):
        path = name if content is None else tmp_path / name
        if callable(content):
            content(path)
        elif content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        arguments = parser().parse_args(["fit", str(path), *flags])
        return read_dataset(arguments.tables, read_options(arguments))

    return read
