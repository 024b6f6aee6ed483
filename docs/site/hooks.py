"""What MkDocs adds to the pages: the reference, and maths that needs no script."""

import argparse
import html
import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from bfemjax.cli.arguments import parser

MODULES = {
    "bfemjax": "The functions that cluster a table and use the result. These names, and those on "
    "the next three pages, will keep working in later releases. Everything else is private.",
    "bfemjax.plot": "Pictures of a fit, with matplotlib. Each function draws on the axes that it "
    "is given, or on new ones, and returns them.",
    "bfemjax.datasets": "The paper's simulations. Each function returns a table and its classes.",
    "bfemjax.core": "The algorithm as pure functions, for use under `jit`, `vmap` and `grad`. "
    "[The guide](../core.md) shows how they fit together.",
}
# Classes whose docstrings name all that is public in them.
WITHOUT_MEMBERS = ("Data", "State", "Status", "Config", "Criteria", "Sweep", "Assessment")


def on_files(files: Any, config: Any) -> Any:
    """Add the pages of the reference."""
    pages = {name: _python_page(name) for name in MODULES} | {"flags": _flags_page()}
    for name, blocks in pages.items():
        files.append(File.generated(config, f"reference/{name}.md", content="\n\n".join(blocks)))
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Typeset maths as MathML, which browsers draw by themselves."""

    def typeset(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return re.sub(
        r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S
    )


def _python_page(module: str) -> Iterator[str]:
    yield f"# `{module}`"
    yield MODULES[module]
    for name in sorted(import_module(module).__all__, key=lambda name: (name[0].isupper(), name)):
        if f"{module}.{name}" not in MODULES:
            options = "\n    options:\n      members: false" * (name in WITHOUT_MEMBERS)
            yield f"::: {module}.{name}{options}"


def _flags_page() -> Iterator[str]:
    # A flag's name is often a common word, which would rank other pages first.
    yield "---\nsearch:\n  boost: 10\n---"
    yield "# Flags"
    yield "Every command of `bfemjax`, with what `--help` says of each of its flags."
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        example = command.epilog.removeprefix("Example: ")
        yield f"## bfemjax {name}\n\n{command.description}\n\n```sh\n{example}\n```"
        for group in command._action_groups:
            if lines := [_flag_line(flag) for flag in group._group_actions if flag.dest != "help"]:
                yield "\n".join([f"| {group.title.capitalize()} | |", "|---|---|", *lines])


def _flag_line(flag: argparse.Action) -> str:
    value = flag.metavar or (
        ",".join(map(str, flag.choices)) if flag.choices else flag.dest.upper()
    )
    names = ", ".join(flag.option_strings)
    spelled = names if flag.nargs == 0 else f"{names} {value}".strip()
    return f"| `{spelled}` | {html.escape(flag.help or '').replace('%%', '%')} |"
