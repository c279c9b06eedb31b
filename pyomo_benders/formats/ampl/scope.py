"""What an expression is compiled to, and in what surroundings.

A syntax tree is checked once and becomes a closure over the model's entities, which is then called
for every value of the dummy indices. No text from a file reaches Python's own evaluator.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TYPE_CHECKING, Any, NamedTuple

from lark import Token

from pyomo_benders.errors import FormatError
from pyomo_benders.formats.ampl.linear import Collect, collect_value
from pyomo_benders.formats.ampl.parser import Node, names_in, offset_of
from pyomo_benders.formats.ampl.source import Origin, Place, Source
from pyomo_benders.formats.ampl.values import EvaluationError, parse_number, show, tidy

if TYPE_CHECKING:
    from pyomo_benders.formats.ampl.entities import Model
    from pyomo_benders.formats.ampl.indexing import Indexing

# The values of the dummy indices.
Bindings = dict[str, Any]
Run = Callable[[Bindings], Any]
Rule = Callable[["Scope", Node], "Compiled"]

FAILURES = (EvaluationError, ArithmeticError, ValueError)
RANDOM_NAMES = frozenset({"Uniform01", "Uniform", "Normal01", "Normal", "Exponential", "Irand224"})
# With one argument, the others depend on the set of a dummy index, which may depend on another index.
_NOT_REPEATABLE = RANDOM_NAMES | {"next", "prev", "nextw", "prevw", "ord", "ord0"}
_MOST_REMEMBERED = 100_000


class Kind(Enum):
    NUMBER = "a number"
    SYMBOL = "a string or set member"
    LOGICAL = "a condition"
    TUPLE = "a tuple"
    SET = "a set"


class Variables(Enum):
    """What the name of a variable stands for."""

    REFUSED = 0
    UNKNOWNS = 1
    CURRENT_VALUES = 2


class Compiled(NamedTuple):
    run: Run
    kind: Kind
    # Of a tuple, or of the members of a set. The empty set has 0, which goes with any other.
    dimension: int = 1
    # For a number that holds variables: a faster way to add it to a row.
    collect: Collect | None = None


def located(failure: Exception, place: Origin) -> FormatError:
    """One of `FAILURES` as the error that the user sees."""
    if isinstance(failure, FormatError):
        return failure
    if isinstance(failure, EvaluationError):
        return place.error(str(failure))
    if isinstance(failure, ZeroDivisionError):
        return place.error("division by zero")
    if isinstance(failure, OverflowError):
        return place.error("a number is too large")
    return place.error("the result is not defined for these values")


@dataclass(frozen=True)
class Scope:
    rules: Mapping[str, Rule]
    model: "Model"
    source: Source
    variables: Variables = Variables.REFUSED
    # Each dummy index, with the set it runs over if it is the only index of that set.
    dummies: Mapping[str, Run | None] = field(default_factory=dict)
    # The loops that are sure to repeat this expression.
    loops: tuple["Indexing", ...] = ()

    def place(self, tree: Node | Token) -> Place:
        return self.source.at(offset_of(tree))

    def error(self, tree: Node | Token, message: str) -> FormatError:
        return self.place(tree).error(message)

    def where(self, variables: Variables) -> "Scope":
        return replace(self, variables=variables)

    def with_dummies(self, names: list[str]) -> "Scope":
        return replace(self, dummies={**self.dummies, **dict.fromkeys(names)})

    @property
    def data(self) -> "Scope":
        """The scope of a part that must be known before solving, such as a subscript."""
        return self.where(Variables.REFUSED) if self.variables is Variables.UNKNOWNS else self

    def is_fixed(self, tree: Node) -> bool:
        """Whether the expression is the same for all values of the dummy indices, and in each pass of a loop.

        Outside those, a declaration draws its random numbers only once.
        """
        if not self.dummies and self.variables is not Variables.CURRENT_VALUES:
            return True
        return names_in(tree).isdisjoint(RANDOM_NAMES.union(self.dummies))

    def guard(self, tree: Node | Token, run: Run) -> Run:
        """Report the failures of `run` at `tree`."""

        def guarded(bindings: Bindings) -> Any:
            try:
                return run(bindings)
            except FAILURES as failure:
                raise located(failure, self.place(tree)) from None

        return guarded

    def locator(self, tree: Node) -> Callable[[Exception], FormatError]:
        return lambda failure: located(failure, self.place(tree))

    def remembered(self, tree: Node, run: Run) -> Run:
        """Keep the latest values of a costly expression in data that leaves some of the dummy indices unused."""
        names = names_in(tree)
        used = [name for name in self.dummies if name in names]
        if len(used) == len(self.dummies) or self.holds_unknowns(tree) or not names.isdisjoint(_NOT_REPEATABLE):
            return run
        key_of = operator.itemgetter(*used) if used else lambda bindings: ()
        cache = self.model.cache
        self.model.will_cache(run, names)

        def recall(bindings: Bindings) -> Any:
            values = cache.get(run)
            if values is None or len(values) > _MOST_REMEMBERED:
                values = cache[run] = {}
            key = key_of(bindings)
            if key not in values:
                values[key] = run(bindings)
            return values[key]

        return recall

    def compile(self, tree: Node) -> Compiled:
        return self.rules[tree.data](self, tree)

    def _require(self, tree: Node, found: Compiled, *kinds: Kind) -> None:
        if found.kind not in kinds:
            raise self.error(tree, f"expected {kinds[0].value}, found {found.kind.value}")

    def scalar(self, tree: Node, compiled: Compiled | None = None) -> Run:
        """A number or a string. A condition counts as 1 or 0."""
        compiled = compiled or self.compile(tree)
        self._require(tree, compiled, Kind.NUMBER, Kind.SYMBOL, Kind.LOGICAL)
        run = compiled.run
        return (lambda bindings: int(run(bindings))) if compiled.kind is Kind.LOGICAL else run

    def number(self, tree: Node, compiled: Compiled | None = None) -> Run:
        compiled = compiled or self.compile(tree)
        run = self.scalar(tree, compiled)
        if compiled.kind is not Kind.SYMBOL:
            return run

        def numeric(bindings: Bindings) -> Any:
            value = run(bindings)
            number = parse_number(value) if isinstance(value, str) else value
            if number is None:
                raise self.error(tree, f"expected a number, found the string {show(value)}")
            return number

        return numeric

    def collector(self, tree: Node, compiled: Compiled) -> Collect:
        return compiled.collect or collect_value(self.number(tree, compiled))

    def holds_unknowns(self, tree: Node) -> bool:
        return self.variables is Variables.UNKNOWNS and self.model.has_variables(
            names_in(tree).difference(self.dummies)
        )

    def condition(self, tree: Node) -> Run:
        compiled = self.data.compile(tree)
        self._require(tree, compiled, Kind.LOGICAL, Kind.NUMBER, Kind.SYMBOL)
        return compiled.run if compiled.kind is Kind.LOGICAL else self.number(tree, compiled)

    def member(self, tree: Node, compiled: Compiled | None = None) -> Compiled:
        """A tuple, or a scalar as a tuple of one."""
        compiled = compiled or self.data.compile(tree)
        if compiled.kind is Kind.TUPLE:
            return compiled
        run = self.scalar(tree, compiled)
        return Compiled(lambda bindings: (tidy(run(bindings)),), Kind.TUPLE)

    def members(self, tree: Node, dimension: int = 0, compiled: Compiled | None = None) -> Compiled:
        """A set, of the given dimension unless that is 0."""
        compiled = compiled or self.data.compile(tree)
        self._require(tree, compiled, Kind.SET)
        if dimension and compiled.dimension not in (0, dimension):
            raise self.error(
                tree, f"expected a set of dimension {dimension}, found one of dimension {compiled.dimension}"
            )
        if not self.is_fixed(tree):
            return compiled
        run, cache = compiled.run, self.model.cache
        self.model.will_cache(run, names_in(tree))

        def remembered(bindings: Bindings) -> Any:
            if run not in cache:
                cache[run] = run(bindings)
            return cache[run]

        return compiled._replace(run=remembered)
