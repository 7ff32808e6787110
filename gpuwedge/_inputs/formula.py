"""The text of a formula: its variables, and what is refused before any data is read.

formulaic expands the terms. It never sees a variable's name, but only an *alias* for it. So no name
can pass for one of its functions, and every version reads the same variables.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from gpuwedge._core.messages import import_extra

MOST_TERMS = 500
_MOST_PRODUCTS = 10**5  # that formulaic tries in expanding a power

_TOKEN = re.compile(
    r"""
      `(?P<quoted>[^`]*)`
    | Q\(\s*(?P<mark>['"])(?P<in_q>.*?)(?P=mark)\s*\)
    | (?P<text>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    | (?P<word>\w[\w.]*)
    | (?P<sign>%in%|==|\S)
    """,
    re.VERBOSE | re.DOTALL,
)
_ALIAS = re.compile(r"_variable_(\d+)_")
_OF_PYTHON = "and", "or", "not", "in", "is", "if", "else", "True", "False", "None"
_OF_R = {
    "factor": "Write C(site).",
    "as.factor": "Write C(site).",
    "Condition": "List it as a term, and name the others in test= (--test).",
    "Error": "Pass subjects= (--subjects).",
    "strata": "Pass strata= (--strata).",
}


def formulaic() -> Any:
    return import_extra("formulaic", "formula", "anova")


class _Mention(NamedTuple):
    """One place in the text where a variable is named."""

    name: str
    start: int
    stop: int
    is_declared: bool
    """It is written as C(name)."""
    is_in_python: bool


@dataclass
class _Bracket:
    function: str | None
    """What is called. None where the bracket only groups."""
    is_python: bool
    is_past_comma: bool = False


def _variable_in(word: str, after: str, brackets: list[_Bracket]) -> str | None:
    """Return the variable that an unquoted word starts with, if any. ``after`` is the next sign."""
    is_in_python = any(bracket.is_python for bracket in brackets)
    if word.startswith("np.") or any(a.function == "C" and a.is_past_comma for a in brackets):
        return None
    if after == "(":
        if word in _OF_R:
            raise ValueError(f"The formula has R's {word}(). {_OF_R[word]}")
        return word.rpartition(".")[0] or None  # as in age.mean()
    if not is_in_python:
        return word
    if word in _OF_PYTHON or after == "=" or str(brackets[-1].function).endswith(".astype"):
        return None
    return word.removesuffix(".values")


def _check_sign(sign: str, after: str, is_in_python: bool) -> None:
    """Refuse R's signs, whose errors from the parser would not help."""
    if sign == "^" and is_in_python and after[:1].isdigit():
        raise ValueError("Inside a function, a formula is Python. Write I(age**2) for I(age^2).")
    if sign == "|" and not is_in_python:
        raise ValueError("The formula has a '|'. For (1|subject), pass subjects= (--subjects).")
    if sign == "." and not is_in_python:
        raise ValueError("The formula has a '.' for all other columns. Name each of them.")


def _mentions(text: str) -> Iterator[_Mention]:
    tokens = list(_TOKEN.finditer(text))
    written = ["", "", *(token[0] for token in tokens), ""]
    brackets: list[_Bracket] = []
    for at, token in enumerate(tokens):
        earlier, before, this, after = written[at : at + 4]
        is_in_python = any(bracket.is_python for bracket in brackets)
        name = token["in_q"] if token["quoted"] is None else token["quoted"]
        stop = token.end()
        if token["word"]:
            name = _variable_in(this, after, brackets)
            stop = token.start() + len(name or "")
        if name is not None:
            is_declared = (earlier, before) == ("C", "(") and after in (",", ")")
            yield _Mention(name, token.start(), stop, is_declared, is_in_python)
        elif this in ("(", "[", "{"):
            function = before if at and tokens[at - 1]["word"] else None
            brackets.append(_Bracket(function, function is not None or this == "{"))
        elif this in (")", "]", "}") and brackets:
            brackets.pop()
        elif this == "," and brackets:
            brackets[-1].is_past_comma = True
        else:
            _check_sign(this, after, is_in_python)


@dataclass(frozen=True)
class Formula:
    """A formula that has been read."""

    text: str
    variables: tuple[str, ...]
    """In the order of the text."""
    declared: tuple[str, ...]
    """The variables that it declares to be categories."""
    terms: Any
    """formulaic's, in aliases."""

    def alias(self, name: str) -> str:
        return _alias(self.variables.index(name))

    def variables_of(self, aliased: str) -> list[str]:
        """Return the variables that some text in aliases names."""
        return list(dict.fromkeys(self.variables[int(at)] for at in _ALIAS.findall(aliased)))

    def restored(self, aliased: str) -> str:
        """Give some text its variables' names back."""
        return _restored(aliased, self.variables)


def _alias(number: int) -> str:
    return f"_variable_{number}_"


def _restored(aliased: str, variables: tuple[str, ...]) -> str:
    def written(alias: re.Match[str]) -> str:
        name = variables[int(alias[1])]
        return name if re.fullmatch(r"[\w.]+", name) else f"`{name}`"

    return _ALIAS.sub(written, aliased)


def _multiplied(node: Any) -> list[str]:
    """Return the factors of a chain of products, such as a * b : c."""
    if isinstance(node, str):
        return [node]
    if node[0] not in ("*", ":"):
        return []
    return [factor for side in node[1:] for factor in _multiplied(side)]


def _refuse_square(factor: object, variables: tuple[str, ...]) -> None:
    name = _restored(factor, variables) if isinstance(factor, str) else "age"
    raise ValueError(
        f"In a formula, a product or a power of one term, such as {name}^2, is just that term. For "
        f"its square, write I({name}**2)."
    )


def _count_terms(node: Any, variables: tuple[str, ...]) -> float:
    """Return at most how many terms a tree of formulaic's gives. Refuse a square that would vanish.

    A tree is a factor's text, or a list of an operator and the trees that it joins.
    """
    if isinstance(node, str):
        return 1
    operator, *sides = node
    counts = [_count_terms(side, variables) for side in sides]
    if operator in ("*", ":"):
        factors = _multiplied(node)
        for factor in factors:
            if factors.count(factor) > 1:
                _refuse_square(factor, variables)
        return math.prod(counts) + (sum(counts) if operator == "*" else 0)
    if operator in ("^", "**") and str(sides[1]).isdigit():
        base, power = counts[0], int(sides[1])
        if base == 1 and power > 1:
            _refuse_square(sides[0], variables)
        if power * math.log(base) > math.log(_MOST_PRODUCTS):
            return math.inf
        return sum(math.comb(int(base), order) for order in range(1, power + 1))
    return sum(counts)


def _expanded(aliased: str, variables: tuple[str, ...]) -> Any:
    """Return formulaic's terms, once it is sure that they are few enough."""
    try:
        tree = formulaic().parser.DefaultFormulaParser().get_ast(aliased)
        nested = tree.flatten(str_args=True) if hasattr(tree, "args") else str(tree)
        if _count_terms(nested, variables) <= MOST_TERMS + 1:  # with the intercept
            return formulaic().Formula(aliased)
    except RecursionError:
        pass  # a long sum is a deep tree
    raise ValueError(
        f"The formula is too large: it may have at most {MOST_TERMS} terms. A product of k "
        "variables has 2^k - 1; (a + b + c)**2 keeps only their pairs."
    )


def _check_hyphens(formula: Formula, text: str, mentions: list[_Mention]) -> None:
    """Refuse a name such as body-site, which reads as one term less another."""
    in_terms = formula.variables_of(" ".join(map(str, formula.terms)))
    for at, (left, right) in enumerate(pairwise(mentions), 1):
        if right.is_in_python or text[left.stop : right.start].strip() != "-":
            continue
        is_new = right.name not in [earlier.name for earlier in mentions[:at]]
        is_tight = right.start == left.stop + 1
        if is_new or (is_tight and right.name not in in_terms):
            raise ValueError(
                f"The formula takes {right.name!r} away from the terms before it. If that is part "
                f"of a name, write it in backticks: `{text[left.start : right.stop]}`."
            )


def read_formula(given: object) -> Formula:
    """Find a formula's variables and its terms."""
    if not isinstance(given, str):
        raise TypeError(f"formula must be text such as 'diagnosis * age'; got {given!r:.60}.")
    text = given.strip().removeprefix("~")
    mentions = list(_mentions(text))
    variables = tuple(dict.fromkeys(mention.name for mention in mentions))
    declared = tuple(dict.fromkeys(mention.name for mention in mentions if mention.is_declared))

    aliased = text
    for name, start, stop, _, _ in reversed(mentions):
        aliased = aliased[:start] + _alias(variables.index(name)) + aliased[stop:]
    try:
        terms = _expanded(aliased, variables)
    except (formulaic().errors.FormulaicError, SyntaxError) as error:
        reason = _restored(str(error).splitlines()[0], variables)
        raise ValueError(
            f"The formula {given!r:.200} cannot be read: {reason} A name with spaces or signs "
            "needs backticks, as in `my age`."
        ) from error
    if not isinstance(terms, formulaic().SimpleFormula) or not _ALIAS.search(str(terms)):
        raise ValueError(
            f"The formula must list terms alone, as in 'diagnosis * age'; got {given!r}. The data "
            "stands for its left side."
        )
    formula = Formula(given, variables, declared, terms)
    _check_hyphens(formula, text, mentions)
    return formula
