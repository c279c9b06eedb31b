"""Tell what a file holds from its extension."""

from pathlib import Path

from pyomo_benders.atomic import PathLike, is_gzipped

_ALIASES = {"core": "cor", "time": "tim", "stoch": "sto", "stoc": "sto"}


def kind(path: PathLike) -> str:
    """The extension in lower case and in its short spelling, without the dot and without `.gz`."""
    extension = Path(Path(path).stem if is_gzipped(path) else path).suffix.lower().removeprefix(".")
    return _ALIASES.get(extension, extension)
