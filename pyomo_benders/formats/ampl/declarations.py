"""Make the entity that a declaration describes."""

import math
from collections.abc import Callable
from typing import TypeVar

from pyomo_benders.formats.ampl import limits
from pyomo_benders.formats.ampl.entities import (
    COLUMNWISE,
    COLUMNWISE_NAMES,
    Entity,
    Entry,
    Parameter,
    Restriction,
    Row,
    SetEntity,
    Variable,
)
from pyomo_benders.formats.ampl.forms import Bounded, Form, Quantity, Term, as_form, total, without_zeros
from pyomo_benders.formats.ampl.indexing import Indexing
from pyomo_benders.formats.ampl.logic import RELATIONS
from pyomo_benders.formats.ampl.parser import Node, names_in
from pyomo_benders.formats.ampl.propositions import LOGICAL, compile_proposition
from pyomo_benders.formats.ampl.references import subscripts
from pyomo_benders.formats.ampl.scope import RANDOM_NAMES, Bindings, Run, Scope, Variables
from pyomo_benders.formats.ampl.sets import Members
from pyomo_benders.formats.ampl.source import Place, suggestion
from pyomo_benders.formats.ampl.values import EvaluationError, Key, parse_number, show_item, show_member

E = TypeVar("E", bound=Entity)


def declare(scope: Scope, kind: str, tree: Node) -> None:
    _, _, _, body, attribute_list = tree.children
    attributes = attribute_list.children
    if kind not in ("set", "param", "var", "arc"):
        row = _new(Row, scope, tree)
        row.kind = kind
        _declare_row(row, body, attributes)
    elif body is not None:
        raise scope.error(body, f"a {kind} declaration has no ':'; is 'data;' missing before this?")
    elif kind == "set":
        _declare_set(_new(SetEntity, scope, tree), attributes)
    elif kind == "param":
        _declare_parameter(_new(Parameter, scope, tree), attributes)
    else:
        _declare_variable(_new(Variable, scope, tree), attributes)


def compile_check(scope: Scope, tree: Node, place: Place) -> Run:
    loop = Indexing(scope, tree.children[0])
    condition = loop.scope.condition(tree.children[1])

    def check(bindings: Bindings) -> None:
        for key in loop.each(bindings):
            if not condition(bindings):
                raise place.error(f"{show_item('check', key)} fails")

    return check


def require_suffix(scope: Scope, name: Node) -> str:
    suffix = str(name)
    if suffix not in scope.model.suffixes:
        hint = suggestion(suffix, scope.model.suffixes) or f"; declare it with 'suffix {suffix} IN;'"
        raise scope.error(name, f"there is no suffix {suffix} to set{hint}")
    return suffix


def _new(entity_class: type[E], scope: Scope, tree: Node) -> E:
    name, _, domain, _, _ = tree.children
    entities = scope.model.entities
    if name in entities:
        raise scope.error(name, f"{name} is already declared, at {entities[name].place}")
    entity = entity_class(str(name), scope.place(name), Indexing(scope, domain), scope.model)
    names = names_in(tree)
    entity.is_random = not names.isdisjoint(RANDOM_NAMES)
    scope.model.add(entity, names)
    return entity


def _word(attribute: Node) -> str:
    """The first word of an attribute. `==` comes out as `=`."""
    word = "" if attribute.data == "further_entry" else str(attribute.children[0])
    return "=" if word == "==" else word


def _misplaced(entity: Entity, attribute: Node, expected: str) -> Exception:
    return entity.domain.scope.error(attribute, f"this does not apply to {entity.name}; expected {expected}")


def _set_rule(entity: Entity, attribute: Node, run: Run, is_default: bool) -> None:
    if entity.definition or entity.default:
        raise entity.domain.scope.error(attribute, f"{entity.name} already has a value or a default")
    if is_default:
        entity.default = run
        entity.default_is_constant = not entity.is_random and entity.domain.scope.is_fixed(attribute)
    else:
        entity.definition = run


def _declare_set(entity: SetEntity, attributes: list[Node]) -> None:
    scope = entity.domain.scope
    dimension = 0
    # A recursive definition needs the dimension, so what states it goes first.
    for attribute in sorted(attributes, key=lambda each: {"dimen": 0, "within": 1}.get(_word(each), 2)):
        word, operand = _word(attribute), attribute.children[-1]
        if word == "dimen":
            number = parse_number(operand.children[0]) if operand.data == "number" else None
            if not isinstance(number, int) or not 1 <= number <= limits.MAX_DIMENSION:
                raise scope.error(operand, f"expected a dimension from 1 to {limits.MAX_DIMENSION}")
            dimension = number
        elif word in ("within", "in", "=", ":=", "default"):
            members = scope.members(operand, dimension)
            dimension = dimension or members.dimension
            if word in ("within", "in"):
                entity.supersets.append(members.run)
            else:
                _set_rule(entity, attribute, members.run, is_default=word == "default")
        elif attribute.data == "order":
            entity.circular = word == "circular"
            if operand is not None:
                entity.arrange = _arrangement(entity, operand, reverse=attribute.children[2] is not None)
        else:
            raise _misplaced(entity, attribute, "dimen, within, =, default, ordered or circular")
        entity.dimension = dimension or 1
    if entity.dimension > 1 and any(attribute.data == "order" for attribute in attributes):
        raise entity.place.error("only a set of dimension 1 can be ordered")


def _arrangement(entity: SetEntity, tree: Node, reverse: bool) -> Callable[[Members, Bindings], list[Key]]:
    is_alphabetical = tree.data == "reference" and tree.children[0] in ("ASCII", "EBCDIC", "Display")
    reference = None if is_alphabetical else entity.domain.scope.members(tree, 1).run

    def arrange(members: Members, bindings: Bindings) -> list[Key]:
        order = reference(bindings) if reference else members
        for key in members:
            if key not in order:
                raise entity.place.error(f"{entity.name} holds {show_member(key)}, which has no place in its order")
        if reference and order.size <= limits.MAX_SET_SIZE:
            return sorted(members, key=order.positions.__getitem__, reverse=reverse)
        return sorted(members, key=lambda key: (isinstance(key[0], str), key), reverse=reverse)

    return arrange


def _declare_parameter(entity: Parameter, attributes: list[Node]) -> None:
    scope = entity.domain.scope
    entity.symbolic = any(_word(attribute) == "symbolic" for attribute in attributes)
    compile_value = scope.scalar if entity.symbolic else scope.number
    for attribute in attributes:
        word, operand = _word(attribute), attribute.children[-1]
        if word in ("=", ":=", "default"):
            _set_rule(entity, attribute, compile_value(operand), is_default=word == "default")
        elif word in RELATIONS:
            limit = compile_value(operand)
            entity.restrictions.append(Restriction(word, RELATIONS[word], limit, scope.is_fixed(operand)))
        elif word in ("in", "within"):
            allowed = scope.members(operand, 1).run
            entity.restrictions.append(
                Restriction("in its set", lambda value, of: (value,) in of, allowed, scope.is_fixed(operand))
            )
        elif word == "integer" and not entity.symbolic:
            entity.restrictions.append(Restriction("an integer", lambda value, _: not value % 1 > 0))
        elif word in ("binary", "logical"):
            entity.restrictions.append(Restriction("0 or 1", lambda value, _: value in (0, 1)))
        elif word != "symbolic":
            raise _misplaced(entity, attribute, "integer, binary, symbolic, a relation, in, = or default")


def _declare_variable(entity: Variable, attributes: list[Node]) -> None:
    scope = entity.domain.scope
    current = scope.where(Variables.CURRENT_VALUES)
    for attribute in attributes:
        word, operand = _word(attribute), attribute.children[-1]
        if word in ("integer", "binary"):
            entity.integer = True
            entity.binary |= word == "binary"
        elif word == "=" and scope.where(Variables.UNKNOWNS).holds_unknowns(operand):
            if not set(map(_word, attributes)) <= {"=", "suffix"} or entity.definition:
                raise scope.error(attribute, "a defined variable takes no other attribute; use a constraint")
            entity.definition = scope.where(Variables.UNKNOWNS).number(operand)
            entity.current_definition = current.number(operand)
        elif word in (">=", "<=", "="):
            bound = scope.number(operand)
            entity.has_common_bounds &= scope.is_fixed(operand) and not entity.is_random
            entity.lower += [bound] * (word != "<=")
            entity.upper += [bound] * (word != ">=")
            entity.default = bound if word == "=" else entity.default
        elif word in (":=", "default"):
            entity.default = current.number(operand)
        elif word == "in" and entity.allowed is None:
            entity.allowed = scope.members(operand, 1).run
        elif word == "suffix":
            entity.declared_suffixes[require_suffix(scope, attribute.children[1])] = scope.number(operand)
        elif attribute.data == "entry" or (not word and entity.entries):
            entity.entries.append(_entry(scope, attribute))
        else:
            raise _misplaced(entity, attribute, "integer, binary, >=, <=, =, :=, in, suffix, coeff or obj")


def _entry(scope: Scope, attribute: Node) -> Entry:
    word = _word(attribute)
    loop_tree, target, coefficient_tree = attribute.children[-3:]
    loop = Indexing(scope, loop_tree)
    row = scope.model.find(target.children[0], scope.place(target))
    if not isinstance(row, Row) or row.is_logical or (word and row.is_objective != (word == "obj")):
        expected = {"obj": "an objective", "from": "a node", "to": "a node"}.get(word, "a constraint")
        raise scope.error(target, f"expected {expected}, found {row.name}")
    if coefficient_tree is None and word not in ("from", "to", "cover", ""):
        raise scope.error(target, f"expected a coefficient after {row.name}")
    coefficient = loop.scope.number(coefficient_tree) if coefficient_tree else lambda bindings: 1
    key = subscripts(loop.scope, target, row)
    return Entry(loop, row, key, coefficient, -1 if word == "from" else 1, scope.place(target))


def _declare_row(row: Row, body: Node | None, attributes: list[Node]) -> None:
    scope = row.domain.scope.where(Variables.UNKNOWNS)
    trees, relations = [body] if body else [], []
    if body and body.data == "comparison" and not row.is_objective:
        trees, relations = body.children[::2], [str(sign).replace("==", "=") for sign in body.children[1::2]]
        if strict := [sign for sign in body.children[1::2] if sign in ("<", ">")]:
            raise scope.error(
                strict[0], f"strict inequalities are not supported; write {strict[0]}=, with a margin if need be"
            )
    for attribute in attributes:
        word = _word(attribute)
        if word in ("<=", ">=", "=") and body and not row.is_objective:
            trees.append(attribute.children[1])
            relations.append(word)
        elif word == "suffix":
            require_suffix(scope, attribute.children[1])
        else:
            raise _misplaced(row, attribute, "';'" if row.is_objective else "':' and then <=, >= or =")
    if body and row.kind == "subject to" and (body.data in LOGICAL or relations in (["!="], ["<>"])):
        if misplaced := [attribute for attribute in attributes if _word(attribute) != "suffix"]:
            raise _misplaced(row, misplaced[0], "';'")
        row.is_logical, row.definition = True, compile_proposition(scope, body)
        return
    compiled = [scope.compile(tree) for tree in trees]
    sides = list(map(scope.number, trees, compiled))
    named = {name for tree in trees for name in names_in(tree) if name not in scope.model.entities}
    places_additions = not named.isdisjoint(COLUMNWISE_NAMES)

    def evaluate(bindings: Bindings) -> list[Quantity]:
        values = [side(bindings) for side in sides] or [0]
        if bindings[COLUMNWISE] and not places_additions:
            # They join the side with the variables.
            with_variables = (at for at, value in enumerate(values) if isinstance(value, Form))
            position = 1 if len(values) == 3 else next(with_variables, 0)
            values[position] = total([values[position], *bindings[COLUMNWISE]])
        return values

    if row.is_objective:
        row.definition = lambda bindings: evaluate(bindings)[0]
    elif row.kind == "node" and body is None:
        row.definition = lambda bindings: _bounded([*evaluate(bindings), 0], "=")
    elif relations in (["<=", "<="], [">=", ">="]):
        row.definition = lambda bindings: _bounded(evaluate(bindings), relations[0])
    elif relations in (["<="], [">="], ["="]):
        left, right = map(scope.collector, trees, compiled)
        has_lower, has_upper = relations != ["<="], relations != [">="]

        def difference(bindings: Bindings) -> Bounded:
            if bindings[COLUMNWISE]:
                return _bounded(evaluate(bindings), relations[0])
            terms: dict[Term, float] = {}
            limit = -left(bindings, 1.0, terms) - right(bindings, -1.0, terms)
            return _checked(limit if has_lower else -math.inf, without_zeros(terms), limit if has_upper else math.inf)

        row.definition = difference
    else:
        raise row.place.error(f"expected one of <=, >= and = in {row.name}, or two <= or two >=")


def _bounded(sides: list[Quantity], relation: str) -> Bounded:
    if len(sides) == 3:
        lower, middle, upper = sides if relation == "<=" else sides[::-1]
    else:
        lower, middle, upper = (
            -math.inf if relation == "<=" else 0,
            sides[0] - sides[1],
            math.inf if relation == ">=" else 0,
        )
    if isinstance(lower, Form) or isinstance(upper, Form):
        raise EvaluationError("only the middle of a double inequality may hold variables; write two rows")
    body = as_form(middle)
    low = lower if lower == -math.inf else lower - body.constant
    return _checked(low, body.terms, upper if upper == math.inf else upper - body.constant)


def _checked(lower: float, terms: dict[Term, float], upper: float) -> Bounded:
    if not lower < math.inf or not upper > -math.inf:
        raise EvaluationError("a side of the constraint is infinite or not a number, so it cannot hold")
    return lower, Form(terms), upper
