"""Write `api.md` from the docstrings, as Markdown that reads the same on a forge and in the built docs."""

import inspect
import re
import textwrap
from pathlib import Path

import hkc

PAGE = Path(__file__).with_name("api.md")
MODULES = {
    "tl": "Tools",
    "pl": "Plots",
    "get": "Tables",
    "pp": "Preprocessing",
    "metrics": "Metrics",
    "io": "Files",
    "datasets": "Data sets",
}
OPENING = """# API

<!-- Written by docs/write_api.py. Edit the docstrings. -->

What is listed here stays compatible in later releases. Other modules, `hkc.core` among them, are internal."""


def section(title, body):
    if title == "Examples":
        return "```python\n" + re.sub(r"(?m)^(>>>|\.\.\.) ", "", body) + "\n```"
    if title in ("Parameters", "Attributes"):
        items = (item.rstrip().partition("\n") for item in re.split(r"\n(?=\S)", body))
        body = "\n".join(
            f"- `{name}`: {textwrap.indent(textwrap.dedent(text), '  ').strip()}" for name, _, text in items
        )
    return f"**{title}**\n\n{body}"


def entry(name, function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    call = textwrap.fill(f"{name}{inspect.Signature(parameters)}", 90, subsequent_indent="    ")
    text = re.sub(r":\w+:`~?|``", "`", inspect.getdoc(function))
    summary, *rest = re.split(r"\n\n(\w[\w ]+)\n-{3,}\n", text)
    return "\n\n".join([f"### {name}", f"```python\n{call}\n```", summary, *map(section, rest[::2], rest[1::2])])


def page():
    parts = [OPENING]
    for module, title in MODULES.items():
        names = sorted(getattr(hkc, module).__all__, key=lambda name: (name != "hkc", name))
        parts += [f"## {title}", *(entry(f"hkc.{module}.{n}", getattr(getattr(hkc, module), n)) for n in names)]
    parts += ["## The estimator", entry("hkc.HKC", hkc.HKC)]
    parts += [entry(f"hkc.HKC.{name}", getattr(hkc.HKC, name)) for name in ("fit", "predict", "feature_map")]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
