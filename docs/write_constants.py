"""Copy the tuned constants, with their reasons, into the page on the method."""

import re
from pathlib import Path

from hkc.core import constants as clustering
from hkc.core.propagation import constants as propagation
from hkc.core.transfer import constants as transfer

PAGE = Path(__file__).with_name("method.md")


def table(module):
    text = Path(module.__file__).read_text(encoding="utf-8")
    rows = [
        f"| `{name}` | {value.strip('()').replace('_', ',')} | {' '.join(reason.replace('#:', '').split())} |\n"
        for reason, name, value in re.findall(r"((?:#: .*\n)+)(\w+) = (.*)", text)
    ]
    path = module.__name__.removeprefix("hkc.").replace(".", "/")
    return f"\n| In `{path}.py` | Value | What and why |\n|---|---|---|\n{''.join(rows)}"


def page():
    tables = f"<!-- table: constants -->\n{''.join(map(table, (clustering, propagation, transfer)))}\n<!-- end -->"
    return re.sub(r"(?s)<!-- table: constants -->.*?<!-- end -->", lambda _: tables, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
