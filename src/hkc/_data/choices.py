"""What someone chose in the viewer: which splits are open, and the names."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hkc._checks import check_integer
from hkc._data import store
from hkc._data.edits import check_level, cut_result
from hkc._text import read_json

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData

    from hkc._data.result import Result

FORMAT = "hkc-names"


@dataclass(frozen=True)
class Choices:
    """The open splits of the whole tree, and a name for each of its leaves."""

    splits: list[int]
    names: list[str]

    @classmethod
    def parse(cls, content: Any, result: Result, place: object) -> Choices:
        """Check what the viewer sent or saved."""
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError(f"{place} is not a file of names. Download one from the report.")
        tree, splits, names = result.whole.tree, content.get("splits"), content.get("names")
        if content.get("run") != result.run:
            raise ValueError(
                f"The names in {place} belong to another tree. Apply them to the result that the report was made from."
            )
        if (
            not isinstance(splits, list)
            or not isinstance(names, list)
            or [type(name) for name in names] != [str] * tree.n_leaves
        ):
            raise ValueError(f"{place} is damaged. Download it from the report again.")
        # A name on part of a closed branch keeps that branch open.
        mixed = {j for node, j in tree.split_of.items() if len({names[leaf] for leaf in node}) > 1}
        splits = sorted({*(check_integer("splits", j, 1) for j in splits), *mixed})
        check_level(result, len(splits) + 1, splits)
        return cls(splits, names)

    @classmethod
    def read(cls, path: str | Path, result: Result) -> Choices:
        """From a file that the report saved."""
        try:
            content = json.loads(Path(path).read_bytes())
        except ValueError:
            content = None
        return cls.parse(content, result, path)

    @staticmethod
    def opens_a_level(path: Path) -> bool:
        """Whether a file that has been applied holds open splits."""
        return "splits" in read_json(path)

    def by_label(self, result: Result, splits: Sequence[int]) -> list[str]:
        """The name of each region that `splits` leave; none where its leaves differ."""
        nodes = result.whole.tree.with_first(splits).nodes_at(len(splits) + 1)
        return [self.names[node[0]] if len({self.names[leaf] for leaf in node}) == 1 else "" for node in nodes]

    def key_of(self, result: Result, key: str) -> str:
        """Where the chosen level goes."""
        return key if self.splits == list(range(1, result.tree.n_leaves)) else f"{key}_view"

    def apply(self, adata: AnnData, key: str, result: Result) -> None:
        """Name the branches of `key`, and store the chosen level beside it if that is another."""
        said = [(name, result.whole.leaves == leaf) for leaf, name in enumerate(self.names)]
        named = [(name, spots) for name, spots in said if name or (result.said.branches[spots] >= 0).any()]
        result = result.annotated(result.said.with_branches(named))
        store.update(adata, key, result)
        if (view := self.key_of(result, key)) == key:
            store.remove_cut(adata, f"{key}_view", key)
            return
        store.clear(adata, view)
        store.write(adata, view, cut_result(result, len(self.splits) + 1, key, self.splits))

    def as_calls(self, result: Result, key: str) -> str:
        """The code that does to `result` what `apply` does."""
        top, before = self.by_label(result, range(1, result.tree.n_leaves)), result.names or [""] * result.tree.n_leaves
        names = {label: name for label, name, old in zip(result.labels, top, before, strict=True) if name or old}
        calls = [f"hkc.tl.annotate(adata, {names!r}, key={key!r})"]
        if (view := self.key_of(result, key)) != key:
            k, names = (
                len(self.splits) + 1,
                {str(i): name for i, name in enumerate(self.by_label(result, self.splits)) if name},
            )
            splits = "" if self.splits == list(range(1, k)) else f", splits={self.splits}"
            calls += [
                f"hkc.tl.cut(adata, {k}, key={key!r}, key_added={view!r}{splits})",
                f"hkc.tl.annotate(adata, {names!r}, key={view!r})",
            ]
        return "\n".join(calls)
