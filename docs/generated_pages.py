"""A Sphinx extension that generates the manual's reference pages from the code.

A page requests the keys of ``lab.toml`` or the commands with a comment, such as ``<!-- generated: lab keys
-->``, which a code host does not show. The other hooks adapt the docstrings and the README to their pages.
"""

import inspect
import re
from argparse import ArgumentParser, HelpFormatter
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin
from unittest.mock import patch

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sphinx.application import Sphinx
from sphinx.util.inspect import signature, stringify_signature

from artiq_pca.cli.main import COMMANDS
from artiq_pca.lab import Lab
from artiq_pca.lab.toml_writer import format_toml_value
from artiq_pca_analysis import cli as analyze

BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
CONTROLLERS = ("aqctl_pca_camera", "aqctl_pca_spectrum")
HELP_WIDTH = 84


def generate_lab_keys() -> Iterator[str]:
    """Yield a Markdown section for each table of ``lab.toml``."""
    yield from _format_table(Lab(), "", {})


def generate_commands() -> Iterator[str]:
    """Yield a Markdown section for each command, with its ``--help``."""
    for name, description in COMMANDS.items():
        parser = ArgumentParser(description=f"{description[0].upper()}{description[1:]}.")
        import_module(f"artiq_pca.cli.{name}").add_arguments(parser)
        yield _format_help(f"artiq-pca {name}", parser)
    yield _format_help("artiq-pca-analyze", analyze.get_argparser())
    for name in CONTROLLERS:
        controller = import_module(f"artiq_pca.controllers.{name}")
        # The flags that all controllers share come from sipyco, which is not installed without ARTIQ.
        with patch.object(
            controller,
            "create_controller_parser",
            lambda description, _: ArgumentParser(description=description),
        ):
            yield _format_help(name, controller.get_argparser())


def _format_table(section: BaseModel, name: str, first_table_names: dict[type, str]) -> Iterator[str]:
    """Yield the Markdown for `section`. A class that is in `first_table_names` is only referenced."""
    section_class = type(section)
    yield f"## `[{name}]`" if name else "## Before the first table"
    if (first := first_table_names.setdefault(section_class, name)) != name:
        yield f"This table has the same keys as `[{first}]`."
        return
    yield _escape_markup(inspect.cleandoc(section_class.__doc__ or ""))
    tables = [key for key in section_class.model_fields if isinstance(getattr(section, key), BaseModel)]
    values = section.model_dump(mode="json")
    yield from (
        _format_key(key, field, values[key])
        for key, field in section_class.model_fields.items()
        if key not in tables
    )
    for key in tables:
        yield from _format_table(getattr(section, key), f"{name}.{key}".lstrip("."), first_table_names)


def _format_key(key: str, field: FieldInfo, default: Any) -> str:
    sentences = [_escape_markup(field.description or "")]
    if choices := _get_choices(field.annotation):
        sentences.append(f"It is one of {', '.join(f'`{format_toml_value(choice)}`' for choice in choices)}.")
    limits = [
        f"{words} {getattr(rule, bound):,.15g}"
        for rule in field.metadata
        for bound, words in BOUNDS.items()
        if hasattr(rule, bound)
    ]
    if limits:
        sentences.append(f"It must be {' and '.join(limits)}.")
    if field.examples:
        sentences.append(f"For example, `{format_toml_value(field.examples[0])}`.")
    if default in (None, "", [], {}):
        term = f"`{key}` (unset)"
    else:
        term = f"`{key} = {format_toml_value(default)}`"
    return f"{term}\n: {' '.join(sentences)}"


def _get_choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    member_types = [member_type for member_type in get_args(annotation) if member_type is not type(None)]
    if len(member_types) == 1:
        return _get_choices(member_types[0])
    return []


def _escape_markup(description: str) -> str:
    """Escape Markdown and reST syntax outside the backticks of `description`."""
    return re.sub(r"(`+).*?\1|([*<|\[\]])", lambda match: "\\" * bool(match[2]) + match[0], description)


def _format_help(program: str, parser: ArgumentParser) -> str:
    parser.prog = program
    parser.formatter_class = partial(HelpFormatter, width=HELP_WIDTH)
    return f"## `{program}`\n\n```text\n{parser.format_help()}```"


def _expand_placeholders(app: Sphinx, page: str, source: list[str]) -> None:
    for name, generate in {"lab keys": generate_lab_keys, "commands": generate_commands}.items():
        if (placeholder := f"<!-- generated: {name} -->") in source[0]:
            source[0] = source[0].replace(placeholder, "\n\n".join(generate()))
            app.env.note_reread()  # Sphinx cannot know which code the page depends on


def _escape_docstring(
    app: Sphinx, what: str, name: str, documented_object: Any, options: Any, lines: list[str]
) -> None:
    lines[:] = map(_escape_markup, lines)


def _override_signature(
    app: Sphinx, what: str, name: str, documented_object: Any, *_: Any
) -> tuple[str, None] | None:
    """Return the signature of `AtomArray`, which would otherwise be its mocked base's."""
    if not name.endswith(".AtomArray"):
        return None
    return stringify_signature(
        signature(documented_object.__init__, bound_method=True), show_annotation=False
    ), None


def _rewrite_links(app: Sphinx, path: Path, page: str, source: list[str]) -> None:
    """Rewrite the links of README and CONTRIBUTING.md, from the project root to relative to ``docs/``."""
    text = re.sub(r'(\]\(|src=")(?!https?:|#)', r"\1../", source[0])
    text = text.replace("../docs/", "")
    text = text.replace("../CONTRIBUTING.md", "contributing.md")
    source[0] = text.replace("../CHANGELOG.md", "changelog.md")


def setup(app: Sphinx) -> None:
    """Register the hooks. This is Sphinx's entry point."""
    app.connect("source-read", _expand_placeholders)
    app.connect("autodoc-process-docstring", _escape_docstring)
    app.connect("autodoc-process-signature", _override_signature)
    app.connect("include-read", _rewrite_links)
