"""Put sets, parameters and other components on the Pyomo model, under the user's names."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.errors import FormatError
from pyomo_benders.formats.ampl.entities import Entity, Model, Parameter, SetEntity
from pyomo_benders.formats.ampl.scope import FAILURES, located
from pyomo_benders.formats.ampl.values import Key, show_item
from pyomo_benders.internals import stored_members

# Values that no row needs are computed only to be shown, so they are not worth much time.
_MOST_UNUSED_VALUES = 10_000


@contextlib.contextmanager
def reporting(entity: Entity, at: list[Key] | None = None) -> Iterator[None]:
    """Report a failure as our own error. The body keeps the key it is working on in `at`."""
    try:
        yield
    except RecursionError:
        raise entity.place.error(f"{entity.name} is nested too deeply; split it with constraints") from None
    except FAILURES as failure:
        error = located(failure, entity.place)
        if at:
            message = f"{error.message} (in {show_item(entity.name, at[0])})"
            error = FormatError(error.path, message, error.line, error.column, error.source_line)
        raise error from None


def index_of(key: Key) -> Any:
    """Pyomo's index for a key."""
    return key if len(key) > 1 else key[0] if key else None


def by_index(values: dict[Key, Any]) -> dict[Any, Any]:
    if len(next(iter(values), ())) > 1:
        return values
    return {index_of(key): value for key, value in values.items()}


def _members(keys: Iterable[Key]) -> list[Any]:
    return [index_of(key) for key in keys]


class Components:
    def __init__(self, model: Model, name: str) -> None:
        self.pyomo_model = pyo.ConcreteModel(name=name)
        self._model = model
        self._sets: dict[str, Any] = {}
        self._added: dict[Entity, Any] = {}

    def _free_name(self, name: str, is_users: bool) -> str:
        def is_taken(candidate: str) -> bool:
            is_anothers = candidate in self._model.entities and not (is_users and candidate == name)
            return is_anothers or candidate == "benders" or hasattr(self.pyomo_model, candidate)

        candidate = name
        while is_taken(candidate):
            candidate += "_"
        return candidate

    def add(self, entity: Entity, component: Any) -> None:
        name = self._free_name(entity.name, is_users=True)
        if name != entity.name:
            entity.place.note(f"{entity.name} is called {name} in the Pyomo model, which has its own {entity.name}")
        self.pyomo_model.add_component(name, component)
        self._added[entity] = component

    def remove(self, entity: Entity) -> None:
        if entity in self._added:
            self.pyomo_model.del_component(self._added.pop(entity))

    def add_own(self, name: str, component: Any) -> None:
        self.pyomo_model.add_component(self._free_name(name, is_users=False), component)

    def index_sets(self, entity: Entity) -> list[Any]:
        """The Pyomo sets that index an entity: the user's own, where the indexing is their product."""
        domain = entity.domain
        if not entity.arity:
            return [] if domain.keys({}) else [pyo.Set(initialize=[])]
        if not domain.is_product:
            return [pyo.Set(initialize=_members(domain.keys({})), dimen=entity.arity)]
        return [
            self._sets[factor.label]
            if factor.label in self._sets
            else pyo.Set(initialize=_members(factor.members({})), dimen=len(factor.names))
            for factor in domain.factors
        ]

    def add_set(self, entity: SetEntity) -> None:
        """A set that has no value, or is too large to list, is left out. Using it is an error elsewhere."""
        with contextlib.suppress(*FAILURES, RecursionError):
            _compute_unused(entity)
            sets = self.index_sets(entity)
            if not sets:
                component = pyo.Set(initialize=_members(entity.value(())), dimen=entity.dimension)
                self._sets[entity.name] = component
            else:
                known = by_index({key: _members(members) for key, members in entity.computed.items()})
                component = pyo.Set(*sets, initialize=known, dimen=entity.dimension)
            self.add(entity, component)

    def add_parameter(self, entity: Parameter) -> None:
        with contextlib.suppress(*FAILURES, RecursionError):
            _compute_unused(entity)
            values = entity.computed | entity.given if entity.computed else entity.given
            if not entity.arity:
                if values:
                    self.add(entity, pyo.Param(initialize=values[()], within=pyo.Any))
                return
            options = {"within": pyo.Any if entity.symbolic else pyo.Reals}
            if entity.default and entity.default_is_constant and not entity.symbolic:
                with contextlib.suppress(*FAILURES):
                    options["default"] = entity.default({})
            if entity.domain.is_product:
                component = pyo.Param(*self.index_sets(entity), **options)
            else:
                component = pyo.Param(pyo.Set(initialize=_members(values), dimen=entity.arity), **options)
            self.add(entity, component)
            # The values are checked already, and Pyomo would take several times as long as the reading.
            stored_members(component).update(by_index(values))


def _compute_unused(entity: Entity) -> None:
    if (entity.definition or entity.default) and entity.domain.most_members() <= _MOST_UNUSED_VALUES:
        for key in entity.domain.keys({}):
            with contextlib.suppress(*FAILURES):
                entity.value(key)
