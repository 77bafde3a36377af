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
#: The calls that most users need, in the order of the work.
FIRST = {
    "io.read": "Read an instrument's folder",
    "tl.hkc": "Find the regions and their tree",
    "pl.hkc_spatial": "Draw them on the tissue",
    "pl.hkc_dendrogram": "Draw the tree",
    "pl.hkc_explorer": "Name the tissue by drawing",
    "tl.mark": "Take marks from outlines, tables or code",
    "tl.spread": "Name every spot from the marks",
    "tl.nest": "Put names under a parent",
    "io.write_model": "Save the names for the next patient",
    "tl.transfer": "Name that patient",
    "tl.margin": "Follow genes across a region's edge",
    "tl.patches": "Tell single structures apart",
}
#: The arguments of `tl.hkc` in groups, each by its first.
GROUPS = {
    "layer": "What it reads",
    "spatial_key": "Space and samples",
    "key_added": "Where and how it runs",
    "normalization": "From genes to attributes",
    "preset": "The paper's method, and its variants",
}


def section(title, body, groups):
    if title == "Examples":
        return "```python\n" + re.sub(r"(?m)^(>>>|\.\.\.) ", "", body) + "\n```"
    if title in ("Parameters", "Attributes"):
        items = (item.rstrip().partition("\n") for item in re.split(r"\n(?=\S)", body))
        body = "\n".join(
            f"\n*{groups.get(name)}*\n\n" * (name in groups)
            + f"- `{name}`: {textwrap.indent(textwrap.dedent(text), '  ').strip()}"
            for name, _, text in items
        )
    return f"**{title}**\n\n{body}"


def entry(name, function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    call = textwrap.fill(f"{name}{inspect.Signature(parameters)}", 90, subsequent_indent="    ")
    text = re.sub(r":\w+:`~?|``", "`", inspect.getdoc(function))
    summary, *rest = re.split(r"\n\n(\w[\w ]+)\n-{3,}\n", text)
    sections = (
        section(*pair, GROUPS if name == "hkc.tl.hkc" else {}) for pair in zip(rest[::2], rest[1::2], strict=True)
    )
    return "\n\n".join([f"### {name}", f"```python\n{call}\n```", summary, *sections])


def page():
    rows = (f"| [`hkc.{name}`](#hkc{name.replace('.', '')}) | {job} |" for name, job in FIRST.items())
    parts = [OPENING, "\n".join(["| Most work needs only | To |", "|---|---|", *rows])]
    for module, title in MODULES.items():
        names = sorted(getattr(hkc, module).__all__, key=lambda name: (name != "hkc", name))
        parts += [f"## {title}", *(entry(f"hkc.{module}.{n}", getattr(getattr(hkc, module), n)) for n in names)]
    parts += ["## The estimator", entry("hkc.HKC", hkc.HKC)]
    parts += [entry(f"hkc.HKC.{name}", getattr(hkc.HKC, name)) for name in ("fit", "predict", "feature_map")]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
