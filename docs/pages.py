"""The pages that MkDocs takes from outside docs/: the README, the report and the code."""

import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import bkjax

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "results.md": (ROOT / "benchmarks/RESULTS.md")
        .read_text("utf-8")
        .replace("](../docs/", "]("),
        "reference.md": _reference(),
    }
    for path in ROOT.glob("examples/*.py"):
        source = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# examples/{path.name}\n\n```python\n{source}```\n"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **context: Any) -> str:
    markdown = re.sub(r"\]\((\.\./)?benchmarks/RESULTS\.md", "](results.md", markdown)
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def _reference() -> str:
    lines = ["# API reference", "These are the docstrings. [The overview](api.md) sorts the names."]
    for module in bkjax, bkjax.datasets, bkjax.plot:
        lines.append(f"## {module.__name__}")
        names = sorted(set(module.__all__) - {"datasets"}, key=str.lower)
        for name in names:
            members = _public_members(getattr(module, name))
            lines.append(f"::: {module.__name__}.{name}\n    options: {{members: {members}}}")
    return "\n\n".join(lines)


def _public_members(value: Any) -> list[str]:
    """The documented methods and properties of a class that the overview names."""
    named = set(re.findall(r"[`.](\w+)[`(]", (ROOT / "docs" / "api.md").read_text("utf-8")))
    own = vars(value) if isinstance(value, type) else {}
    is_routine = lambda member: inspect.isroutine(member) or isinstance(member, property)
    return [name for name, v in own.items() if name in named and is_routine(v) and v.__doc__]


class Docstrings(griffe.Extension):
    """Adapts docstrings that are written for `help` to Markdown."""

    def on_instance(self, *, obj: griffe.Object, **context: Any) -> None:
        for parameter in getattr(obj, "parameters", ()):
            parameter.annotation = None  # at run time, each alias is spelt out as a long union
        if obj.docstring is None:
            return
        words, prompt, example = obj.docstring.value.partition(">>>")
        # In an entry for several names, a plain space would make the second a type.
        unbroken = lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}")
        words = re.sub(r"^    \w+(, \w+)+: ", unbroken, words, flags=re.MULTILINE)
        obj.docstring.value = words + (prompt and f"```pycon\n{prompt}{example}\n```")
