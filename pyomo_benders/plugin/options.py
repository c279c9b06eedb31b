"""The options as a configuration of Pyomo's."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from typing import Any, TypeVar

from pyomo.common.config import Bool, ConfigDict, ConfigValue

from pyomo_benders.compatibility import BranchAndBoundConfig
from pyomo_benders.errors import did_you_mean
from pyomo_benders.search.domains import parse_options
from pyomo_benders.search.options import Options
from pyomo_benders.search.settings import Settings

_Settings = TypeVar("_Settings", bound=Settings)
_ALIASES = {"timelimit": "time_limit"}


def declared(options: Any) -> dict[str, tuple[Any, Callable[[Any], Any], str]]:
    """The default, the domain and the help of each option that this dataclass declares itself, by name."""
    return {
        option.name: (
            None if option.default is MISSING else option.default,
            Bool if option.metadata["domain"] is bool else option.metadata["domain"],
            option.metadata["description"],
        )
        for option in fields(options)
        if option.name in options.__annotations__
    }


OPTIONS = declared(Options)


class BendersConfig(BranchAndBoundConfig):
    """The options of one solver object or one call."""

    # What a subclass for another method replaces.
    _table, _solver = OPTIONS, "benders"

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name, (default, domain, description) in self._table.items():
            if name in self:
                del self[name]
            self.declare(name, ConfigValue(default, domain, description))

    def __setitem__(self, name: str, value: Any) -> None:
        name = _ALIASES.get(name, name)
        if name not in self:
            raise ValueError(f"{name!r} is not an option of the {self._solver} solver.{self._hint(name)}")
        if name in self._table and not isinstance(value, ConfigValue):
            default, domain, _ = self._table[name]
            try:
                value = default if value is None else domain(value)
            except ValueError as error:
                raise ValueError(f"Option {name} cannot be {value!r}: {error}") from None
        super().__setitem__(name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name in self:
            super().__setattr__(name, value)
        else:
            self[name] = value

    def _hint(self, name: str) -> str:
        if name in OPTIONS:
            return " It belongs to the benders solver."
        elsewhere = " An option of another solver goes in mip_solver_options or lp_solver_options."
        return did_you_mean(name, list(self)) or elsewhere

    def updated(self, *layers: Mapping[str, Any]) -> BendersConfig:
        """A copy with the layers' values set in turn. `options` and `solver_options` hold further options."""
        copy = type(self)()
        given = {name: self[name] for name in self if name != "solver_options"}
        for layer in (given, self.solver_options, *layers):
            copy.apply(layer)
        return copy

    def apply(self, options: Mapping[str, Any] | str | None) -> None:
        options = parse_options(options) if isinstance(options, str) else dict((options or {}).items())
        for name in ("options", "solver_options", "options_string"):
            if name in options:
                self.apply(options.pop(name))
        for name, value in options.items():
            self[name] = value.value() if isinstance(value, ConfigDict) else value

    def settings(self, **extra: Any) -> Settings:
        """What the engine is to do."""
        return self._filled(Settings, **extra)

    def _filled(self, kind: type[_Settings], **extra: Any) -> _Settings:
        names = [option.name for option in fields(kind) if option.name in self._table]
        return kind(**{name: self[name] for name in names if self[name] is not None} | extra)
