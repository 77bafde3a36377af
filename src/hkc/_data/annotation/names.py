"""The user's names, in the user's order, each with its parent and its colour."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

MAX_NAMES = 500


class Entry(NamedTuple):
    """What is known of one name. Empty text stands for none."""

    parent: str = ""
    colour: str = ""
    #: Whether the user chose the colour, so that nesting leaves it alone.
    chosen: bool = False
    #: The named branch of which this name took a part. It becomes the parent once it has no part left.
    within: str = ""


@dataclass(frozen=True)
class Names:
    """A forest of names. It holds nothing about spots."""

    entries: Mapping[str, Entry] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self) > MAX_NAMES:
            raise ValueError(
                f"That would make {len(self)}  labels, such as {list(self)[-3:]}, and the limit is {MAX_NAMES}. "
                "Names are for regions: check the column or the file."
            )
        if bad := [name for name in self if "\0" in name]:
            raise ValueError(f"The label {bad[0]!r} holds a NUL character, so h5ad could not save it. Remove that.")

    @classmethod
    def merged(cls, entries: Iterable[tuple[str, Entry]]) -> Names:
        """The first entry of each name counts, unless its parent would close a circle."""
        found: dict[str, Entry] = {}
        order = list(entries)
        for name, entry in order:
            if name not in found and name not in _lineage(found, entry.parent):
                found[name] = entry
        listed = (own for name, entry in order for own in (name, found.get(name, entry).parent) if own)
        return cls({name: found.get(name, Entry()) for name in listed})

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __getitem__(self, name: str) -> Entry:
        return self.entries[name]

    @cached_property
    def codes(self) -> dict[str, int]:
        """Each name's place, and -1 for no name."""
        return {name: code for code, name in enumerate(self)} | {"": -1}

    @property
    def colours(self) -> dict[str, str]:
        """The colours of the names that have one."""
        return {name: entry.colour for name, entry in self.entries.items() if entry.colour}

    @cached_property
    def depth(self) -> int:
        """The number of levels: 1 where nothing nests."""
        return max((len(self.lineage(name)) for name in self), default=1)

    def lineage(self, name: str) -> tuple[str, ...]:
        """From the coarsest name above `name` down to itself."""
        return _lineage(self.entries, name)

    def family(self, name: str) -> list[str]:
        """`name` and all below it."""
        return [other for other in self if name in self.lineage(other)]

    def choices(self, given: Sequence[str]) -> list[str]:
        """Those of `given` that a spot can be named by: all but the parents with two or more of them below."""
        return [name for name in given if len(set(given).intersection(self.family(name))) < 3]

    def common(self, names: Iterable[str]) -> str:
        """The finest name that stands for all of `names`, or nothing."""
        shared = [level[0] for level in zip(*map(self.lineage, names), strict=False) if len(set(level)) == 1]
        return shared[-1] if shared else ""

    @cached_property
    def grouped(self) -> list[str]:
        """Each parent before its children. A family stands where the first of its youngest members does."""
        parents, first = {entry.parent for entry in self.entries.values()}, dict[str, int]()
        for code, name in enumerate(self):
            first = dict.fromkeys(() if name in parents else self.lineage(name), code) | first
        return sorted(self, key=lambda name: [first[own] for own in self.lineage(name)])

    def check(self, names: Iterable[str]) -> None:
        """Raise unless all of `names` are known."""
        if unknown := [name for name in names if name not in self]:
            raise KeyError(
                f"There is no label {unknown[0]!r}. The labels are {list(self)}; give others with `hkc.tl.mark` or "
                "`hkc.tl.annotate` first."
            )

    def knowing(self, names: Iterable[str]) -> Names:
        """With those of `names` at the end that are new."""
        return Names({**self.entries, **{name: Entry() for name in names if name and name not in self}})

    def changed(self, names: Iterable[str], **fields: Any) -> Names:
        """With these fields for each of `names`."""
        return Names({**self.entries, **{name: self[name]._replace(**fields) for name in names}})

    def ordered(self, names: Sequence[str]) -> Names:
        """With `names` in this order, in the places that they have among the others."""
        moved = dict.fromkeys(name for name in names if name in self)
        turn = iter(moved)
        return Names({name: self[name] for name in (next(turn) if own in moved else own for own in self)})

    def coloured(self, colours: Mapping[str, str], *, chosen: bool) -> Names:
        """Chosen colours replace any other, and pass new shades down. The others only fill gaps."""
        names = self
        for name, colour in colours.items():
            if name in self and colour != self[name].colour and (chosen or not self[name].colour):
                names = names._unshaded(name).changed([name], colour=colour, chosen=chosen)
        return names

    def _unshaded(self, name: str) -> Names:
        return self.changed([own for own in self.family(name) if not self[own].chosen], colour="")

    def nested(self, parents: Mapping[str, str]) -> Names:
        """With each name of `parents` under its parent, which may be new. The parent "" frees a name."""
        (names := self.knowing(parents.values())).check(parents)
        # All are freed first, so that one call may turn a parent and its child around.
        names = names.changed(parents, parent="", within="")
        for name, parent in parents.items():
            if name in (above := names.lineage(parent)):
                raise ValueError(
                    f"{name!r} cannot go under {parent!r}: that makes the circle {[*above, name]}. Free a label first, "
                    "with the parent ''."
                )
            names = names.changed([name], parent=parent)
        for name, parent in parents.items():
            if name not in self or parent != self[name].parent:
                names = names._unshaded(name)
        return names

    def renamed(self, new: Mapping[str, str]) -> Names:
        """Names that become one are merged, with the place and colour of the one that stays as it was."""
        entries = []
        for name in sorted(self, key=lambda name: new.get(name, name) != name):
            parent, within = (new.get(own, own) for own in (self[name].parent, self[name].within))
            entries.append((new.get(name, name), self[name]._replace(parent=parent, within=within)))
        return Names.merged(entries).ordered([new.get(name, name) for name in self])

    def without(self, names: Collection[str]) -> Names:
        """The children of `names` move up."""
        return Names(
            {
                name: entry._replace(
                    parent=self.nearest(entry.parent, names), within="" if entry.within in names else entry.within
                )
                for name, entry in self.entries.items()
                if name not in names
            }
        )

    def nearest(self, name: str, gone: Collection[str]) -> str:
        """`name`, or else the finest name above it that is not `gone`."""
        return next((own for own in self.lineage(name)[::-1] if own not in gone), "")


def _lineage(entries: Mapping[str, Entry], name: str) -> tuple[str, ...]:
    found: list[str] = []
    while name:
        found.append(name)
        name = entries[name].parent if name in entries else ""
    return tuple(found[::-1])
