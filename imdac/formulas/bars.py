"""The terms of a formula that give random effects, which are written as in lme4: (1 | g), (x | g) and (x || g)."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from emulators.errors import InputError

QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")
ONE_COLUMN = (
    "There can be just one column of groups, since crossed or nested groups are not independent units. Give the "
    "others fixed effects, as in C(block); or, for the innermost groups alone, make one column of their labels."
)


class Bar(NamedTuple):
    """The terms before the bar, the column of groups after it, and whether the effects are correlated."""

    terms: str
    column: str
    correlated: bool


def _enclosed(text: str) -> Iterator[tuple[int, int, int]]:
    """Yield the places of each outermost pair of brackets that has a bar of its own, and of that bar."""
    depth, start, bar = 0, 0, 0
    for place, sign in enumerate(QUOTED.sub(lambda found: "_" * len(found[0]), text)):
        if sign in "([{":
            start, bar, depth = (place, 0, 1) if not depth else (start, bar, depth + 1)
        elif sign in ")]}":
            depth -= 1
            is_a_call = bool(re.search(r"[\w.`]\s*$", text[:start]))
            if not depth and bar and sign == ")" and not is_a_call:
                yield start, bar, place
        elif sign == "|" and depth == 1 and not bar:
            bar = place


def without_bars(text: str) -> tuple[str, list[Bar]]:
    """Return a formula's text with no random effects, and those."""
    bars, rest = [], text
    for start, bar, end in reversed(list(_enclosed(text))):
        before, after, correlated = rest[:start].rstrip(), rest[end + 1 :].lstrip(), text[bar + 1] != "|"
        if not before.endswith(("~", "+")) or after[:1] not in "+-" or "~" not in before:
            raise InputError(f"In {text!r}, the random effects {text[start : end + 1]} must be added alone, with a +.")
        name = NAME.fullmatch(groups := text[bar + 2 - correlated : end].strip())
        if name is None:
            advice = ONE_COLUMN if re.search("[/:+*]", groups) else "Write the name alone: any values serve as labels."
            raise InputError(f"In {text!r}, a bar must be followed by a column's name, and not by {groups!r}. {advice}")
        bars.append(Bar(text[start + 1 : bar].strip(), name[1] or name[2], correlated))
        rest = f"{before} 1 {after}" if before.endswith("~") else f"{before[:-1]} {after}"
    return rest, bars[::-1]
