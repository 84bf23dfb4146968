"""What users of R and pandas type in a formula, and the operators that would drop some of it without a word."""

import re
from typing import Any

from emulators.errors import InputError

QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`"""
"""Matches a string or a column's name in backquotes. Nothing inside one is respelled."""
RESPELLED = {
    r"\^(?!\s*\([^()]*[<>=])": "**",  # before a comparison it stays Python's "exclusive or"
    r"\bas\.factor\(": "factor(",
    r"(?<==)\s*TRUE\b": "True",
    r"(?<==)\s*FALSE\b": "False",
}
"""R's spellings that have an exact equal in Python."""
ADVICE = {
    r"~[^()]*\|": "Random effects go in brackets, as in y ~ x + (1 | g).",
    r"!(?!=)": 'For "not", write I(~flag).',
    r"%in%": "For membership, write I(g.isin(['a', 'b'])); and for nesting, a / b.",
    r"\bas\.(numeric|integer)\(": "Convert the column itself, or write I(x.astype(float)).",
    r"\brelevel\(": "To choose the baseline, write C(g, Treatment('b')).",
    r"\b(s|te|lo|rcs)\(": "For a smooth curve, write bs(x, df=4) or cr(x, df=4).",
    r"\bcut\(": "To cut a column into classes, write C(np.digitize(x, [10, 20])).",
    r"\bSurv\(": "Write the time alone as the response, and name the flag's column with event= (--event).",
    r"\bcbind\(": "Write the successes alone as the response, and name the totals' column with trials= (--trials).",
    r"(?<![.\w])(min|max)\([^()]*,": "Row by row, write np.minimum(x, 20) or np.maximum(x, 20).",
    r"[<>=][^()]*[&|][^()]*[<>=]": "Put each comparison in parentheses, as in I((x > 1) & (z < 2)).",
    r"\w\$\w": "Name the column alone, as x and not data$x.",
}
"""What to write instead, if a formula that cannot be read or evaluated matches one of these."""
MOST_PRODUCTS = 100_000
"""A power is expanded into all the products of its terms, which takes about a second for so many."""


def respelled(text: str) -> str:
    """Return a formula in Python's spelling.

    >>> respelled("y ~ I((x + 1)^2) + as.factor(`a^b`)")
    'y ~ I((x + 1)**2) + factor(`a^b`)'
    """
    for pattern, spelling in RESPELLED.items():
        pieces = re.split(f"({QUOTED})", text)
        pieces[::2] = [re.sub(pattern, spelling, piece) for piece in pieces[::2]]
        text = "".join(pieces)
    return text


def advice_for(text: str) -> str:
    """Return the spelling that works, after a space; or nothing, if none is known."""
    bare = re.sub(QUOTED, "x", text)
    return next((f" {advice}" for pattern, advice in ADVICE.items() if re.search(pattern, bare)), "")


def require_nothing_dropped(tree: Any, text: str, context: dict[str, Any]) -> None:
    """Refuse arithmetic that stands outside I(), in formulaic's syntax tree of a two-sided formula.

    There, operators act on sets of terms: x**2 and x * x are x again, and x - z is x.
    """

    def terms(node: Any) -> set[str]:
        return {str(term) for term in node.to_terms(context=context)}

    def refuse(node: Any, effect: str) -> None:
        written = _written(node).removeprefix("1 + ")
        arithmetic = " * ".join(map(_written, node.args)) if node.operator.symbol == ":" else written
        raise InputError(f"In {text!r}, {written} {effect}. For the arithmetic, write I({arithmetic}).")

    def check(node: Any, may_remove_intercept: bool) -> None:
        if not hasattr(node, "operator"):
            return
        symbol, operands = node.operator.symbol, list(node.args)
        for operand in operands:
            check(operand, may_remove_intercept and symbol in "+-" and operand is operands[0])
        if symbol not in ("**", "^", "*", ":", "/", "-"):
            return
        left, right = terms(operands[0]) if len(operands) > 1 else set(), terms(operands[-1])
        if symbol in ("**", "^"):
            power = _written(operands[1])
            if len(left - {"1"}) < 2 or not power.isdecimal():
                refuse(node, "is no power: it stands for the interactions of several terms")
            if len(left) ** min(int(power), MOST_PRODUCTS.bit_length()) > MOST_PRODUCTS:
                raise InputError(f"In {text!r}, {_written(node)} has far too many interactions. Lower the power.")
        elif symbol in "*/" and any(_is_number(term) for term in left | right if term != "1" or symbol == "/"):
            refuse(node, "is an interaction with a number")
        elif symbol != "-" and len(left) == 1 and left == right:
            refuse(node, "is an interaction of a term with itself, which is that term")
        elif symbol == "-" and not left & right and not (right == {"1"} and (may_remove_intercept or not left)):
            refuse(node, "is no difference: it leaves out a term that is not there")

    response, right_side = tree.args
    check(response, False)
    check(right_side, True)


def _is_number(term: str) -> bool:
    return term.replace(".", "", 1).isdecimal()


def _written(node: Any, within: float = 0) -> str:
    """Return a piece of the syntax tree as text. `within` is the precedence of the operator that it belongs to."""
    if not hasattr(node, "operator"):
        return f"`{node}`" if node.kind.name == "NAME" and not str(node).isidentifier() else str(node)
    symbol, precedence = node.operator.symbol, node.operator.precedence
    operands = [_written(each, precedence + (place > 0)) for place, each in enumerate(node.args)]
    joined = (symbol if symbol in ("**", ":") else f" {symbol} ").join(operands)
    text = joined if len(operands) > 1 else symbol + joined
    return f"({text})" if precedence < within else text
