"""Give sets and parameters the values in a data statement."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from pyomo_benders.errors import counted
from pyomo_benders.formats.ampl.data_tokens import DataTokens, Mark
from pyomo_benders.formats.ampl.entities import Entity, Model, Parameter, SetEntity, Variable
from pyomo_benders.formats.ampl.sets import Listed
from pyomo_benders.formats.ampl.source import Place
from pyomo_benders.formats.ampl.values import Key, show, show_item, show_member


def names_given(place: Place) -> set[str]:
    """The names that the data statement at `place` gives values to."""
    return _names(DataTokens(place))


def _has_columns(tokens: DataTokens) -> bool:
    return tokens.texts[1] == ":" or (tokens.texts[1] == "default" and tokens.texts[3:4] == [":"])


def _names(tokens: DataTokens) -> set[str]:
    if not _has_columns(tokens):
        return {tokens.texts[1]}
    heading = itertools.takewhile(lambda text: text not in (":=", "=", ";"), tokens.texts)
    return set(itertools.dropwhile(lambda text: text != ":", heading)) - {":"}


def read_data(model: Model, place: Place, ignored: Collection[str]) -> None:
    """Values for an `ignored` name are passed over."""
    tokens = DataTokens(place)
    names = _names(tokens)
    if names and all(name in ignored for name in names):
        return
    reader = _Reader(model, tokens)
    if tokens.texts[0] == "set":
        reader.read_set()
    elif _has_columns(tokens):
        reader.read_columns(ignored)
    else:
        reader.read_parameter()
    for name in reader.names:
        model.changed(model.entities[name])


class _Reader:
    def __init__(self, model: Model, tokens: DataTokens) -> None:
        self._model = model
        self._tokens = tokens
        self.names: set[str] = set()
        # The subscripts that the latest slice fixes, with a star for each of the others.
        self._template: list[Any] = []
        self._transposed = False

    def read_set(self) -> None:
        tokens = self._tokens
        entity = self._entity(tokens.single("a name"), is_set=True)
        key: list[Any] = []
        if entity.arity:
            tokens.expect(Mark.OPEN_SQUARE)
            key = self._read_bracketed(Mark.CLOSE_SQUARE, entity.arity, entity.name)
            if Mark.STAR in key:
                raise tokens.error(2, f"expected subscripts of {entity.name}, found '*'")
        self._template = [Mark.STAR] * entity.dimension
        members: list[Key] = []
        starts: list[int] = []
        while not tokens.accept(Mark.END):
            start = tokens.at
            if self._accept_table():
                for member, cell in zip(*self._read_table(), strict=True):
                    if tokens.texts[cell] == "+":
                        members.append(member)
                        starts.append(cell)
                    elif tokens.texts[cell] != "-":
                        raise tokens.expected(cell, "'+' or '-'")
            elif tokens.accept(Mark.OPEN):
                parts = self._read_bracketed(Mark.CLOSE, entity.dimension, entity.name)
                if Mark.STAR in parts:
                    self._template, self._transposed = parts, False
                else:
                    members.append(tuple(parts))
                    starts.append(start)
            elif run := tokens.run():
                fields = tokens.fields(run, self._stars, counted(self._stars, "component"))
                members += self._keys([tokens.labels(field) for field in fields], len(fields[0]))
                starts += fields[0]
            elif not tokens.accept(Mark.ASSIGN):
                raise tokens.expected(start, f"a member of {entity.name}")
        self._give_members(entity, tuple(key), members, starts)

    def read_parameter(self) -> None:
        tokens = self._tokens
        entity = self._entity(tokens.single("a name"), is_set=False)
        if tokens.accept_words("default"):
            self._give_default(entity, tokens.single("a default value"))
        self._template = [Mark.STAR] * entity.arity
        while not tokens.accept(Mark.END):
            if self._accept_table():
                self._give_values(entity, *self._read_table())
            elif not tokens.accept(Mark.ASSIGN) and not self._accept_slice(entity):
                self._read_list([entity])

    def read_columns(self, ignored: Collection[str]) -> None:
        """Several parameters side by side, and perhaps the set that indexes them."""
        tokens = self._tokens
        default = tokens.single("a default value") if tokens.accept_words("default") else None
        tokens.expect(Mark.COLON)
        heading, index_set = tokens.run(), None
        if len(heading) == 1 and tokens.accept(Mark.COLON):
            index_set, heading = self._entity(heading[0], is_set=True), tokens.run()
        if not heading:
            raise tokens.expected(tokens.at, "a name")
        tokens.expect(Mark.ASSIGN)
        columns = [None if tokens.texts[at] in ignored else self._entity(at, is_set=False) for at in heading]
        entities = list(filter(None, columns))
        first = index_set or entities[0]
        arity = index_set.dimension if index_set else first.arity
        for entity in entities:
            if entity.arity != arity or (index_set and index_set.arity):
                raise tokens.error(1, f"{first.name} and {entity.name} do not take the same subscripts")
            if default:
                self._give_default(entity, default)
        self._template = [Mark.STAR] * arity
        members: list[Key] = []
        starts: list[int] = []
        while not tokens.accept(Mark.END):
            if not self._accept_slice(first):
                keys, entry_starts = self._read_list(columns)
                members += keys
                starts += entry_starts
        if index_set:
            self._give_members(index_set, (), members, starts)

    def _entity(self, token: int, is_set: bool) -> Any:
        tokens, name = self._tokens, self._tokens.texts[token]
        self.names.add(name)
        entity = self._model.entities.get(name) or self._model.find(name, tokens.place(token))
        if not isinstance(entity, SetEntity if is_set else Parameter | Variable):
            raise tokens.error(token, f"{name} is not declared as a {'set' if is_set else 'parameter'}")
        if entity.definition:
            raise tokens.error(token, f"{name} is computed in the model, so it takes no data")
        return entity

    @property
    def _stars(self) -> int:
        return self._template.count(Mark.STAR)

    def _keys(self, free: Sequence[Iterable[Any]], count: int) -> list[Key]:
        """`count` keys: the template, with its stars filled from each of `free` in turn."""
        filling = iter(free)
        parts = [next(filling) if part is Mark.STAR else [part] * count for part in self._template]
        return list(zip(*parts, strict=True)) if parts else [()] * count

    def _read_bracketed(self, closing: Mark, width: int, name: str) -> list[Any]:
        tokens, start = self._tokens, self._tokens.at
        while tokens.run() or tokens.accept(Mark.STAR):
            pass
        parts = tokens.labels(range(start, tokens.at))
        tokens.expect(closing)
        if len(parts) != width:
            raise tokens.error(start - 1, f"expected {counted(width, 'item')} for {name}, found {len(parts)}")
        return parts

    def _accept_slice(self, entity: Entity) -> bool:
        if not self._tokens.accept(Mark.OPEN_SQUARE):
            return False
        self._template = self._read_bracketed(Mark.CLOSE_SQUARE, len(self._template), entity.name)
        self._transposed = False
        return True

    def _accept_table(self) -> bool:
        """`(tr)` holds for all tables up to the next slice."""
        is_transposed = self._tokens.accept_words("(", "tr", ")")
        self._transposed |= is_transposed
        return self._tokens.accept(Mark.COLON) or is_transposed

    def _read_table(self) -> tuple[list[Key], list[int]]:
        """The keys and the tokens of a table's cells, row by row."""
        tokens, start = self._tokens, self._tokens.at
        headings = [tokens.labels(tokens.run())]
        while tokens.accept(Mark.COLON):
            headings.append(tokens.labels(tokens.run()))
        tokens.expect(Mark.ASSIGN)
        columns, labels = len(headings[0]), self._stars - len(headings)
        if labels < 1:
            raise tokens.error(start, f"a table needs two or more free subscripts, and there are {self._stars}")
        if not columns or any(len(heading) != columns for heading in headings):
            raise tokens.error(start, "expected one label for each column in each line of the heading")
        layout = f"{counted(labels, 'label')} and {counted(columns, 'value')}"
        fields = tokens.fields(tokens.run(), labels + columns, layout)
        down = [[label for label in tokens.labels(field) for _ in range(columns)] for field in fields[:labels]]
        across = [heading * len(fields[0]) for heading in headings]
        cells = [cell for first in fields[labels] for cell in range(first, first + columns)]
        return self._keys(across + down if self._transposed else down + across, len(cells)), cells

    def _read_list(self, columns: Sequence[Entity | None]) -> tuple[list[Key], range]:
        """Entries that each hold the free subscripts, and then a value for each column."""
        tokens, stars = self._tokens, self._stars
        run = tokens.run()
        if not run:
            raise tokens.expected(tokens.at, "a value or a subscript")
        layout = f"{counted(stars, 'subscript')} and {counted(len(columns), 'value')}"
        fields = tokens.fields(run, stars + len(columns), layout)
        keys = self._keys([tokens.labels(field) for field in fields[:stars]], len(fields[0]))
        for entity, field in zip(columns, fields[stars:], strict=True):
            if entity:
                self._give_values(entity, keys, field)
        return keys, fields[0]

    def _give_members(self, entity: SetEntity, key: Key, members: list[Key], starts: Sequence[int]) -> None:
        tokens, name = self._tokens, show_item(entity.name, key)
        if key in entity.given and not entity.may_update:
            raise tokens.error(1, f"{name} already has data, from {entity.origin(key)}")
        listed = Listed(members, entity.circular)
        if listed.size < len(members):
            at = _first_repeat(members, ())
            raise tokens.error(starts[at], f"{show_member(members[at])} is listed twice in {name}")
        entity.given[key] = listed

        def find(item: Key) -> Place | None:
            """`item` is the subscripts, and perhaps a member after them."""
            member = item[len(key) :]
            if item[: len(key)] != key:
                return None
            return tokens.place(starts[members.index(member)] if member in listed else 1)

        entity.origins.append(find)

    def _give_default(self, entity: Entity, token: int) -> None:
        value = self._tokens.values[token]
        self._require_numbers(entity, [()], [token], [value])
        entity.default = lambda bindings: value
        entity.default_is_constant = True

    def _give_values(self, entity: Entity, keys: list[Key], cells: Sequence[int]) -> None:
        tokens = self._tokens
        values = list(map(tokens.values.__getitem__, cells))
        if None in values:
            present = [value is not None for value in values]
            keys = list(itertools.compress(keys, present))
            cells = list(itertools.compress(cells, present))
            values = list(itertools.compress(values, present))
        self._require_numbers(entity, keys, cells, values)
        given = dict(zip(keys, values, strict=True))
        earlier = {} if entity.may_update else entity.given
        if len(given) < len(keys) or not earlier.keys().isdisjoint(given.keys()):
            at = _first_repeat(keys, earlier)
            raise tokens.error(cells[at], f"{show_item(entity.name, keys[at])} is given twice")
        entity.given.update(given)
        entity.origins.append(lambda key: tokens.place(cells[keys.index(key)]) if key in keys else None)

    def _require_numbers(self, entity: Entity, keys: list[Key], cells: Sequence[int], values: list[Any]) -> None:
        if (isinstance(entity, Parameter) and entity.symbolic) or str not in set(map(type, values)):
            return
        at = list(map(type, values)).index(str)
        item = show_item(entity.name, keys[at])
        raise self._tokens.error(cells[at], f"expected a number for {item}, found {show(values[at])}")


def _first_repeat(keys: Sequence[Key], earlier: Iterable[Key]) -> int:
    """The position of the first key that was seen before. There must be one."""
    seen = set(earlier)
    at = 0
    while keys[at] not in seen:
        seen.add(keys[at])
        at += 1
    return at
