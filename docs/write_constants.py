"""Copy the default's constants into the page on the method."""

import re
from pathlib import Path

from hkc.core import constants

PAGE = Path(__file__).with_name("method.md")


def page():
    found = re.findall(r"#: (.*)\n(\w+) = (.*)", Path(constants.__file__).read_text(encoding="utf-8"))
    rows = "".join(
        f"| `{name}` | {value.strip('()').replace('_', ',')} | {reason} |\n" for reason, name, value in found
    )
    table = f"<!-- table: constants -->\n\n| Constant | Value | What and why |\n|---|---|---|\n{rows}\n<!-- end -->"
    return re.sub(r"(?s)<!-- table: constants -->.*?<!-- end -->", lambda _: table, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
