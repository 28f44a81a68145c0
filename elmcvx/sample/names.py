"""The names of the densities, and look-up by name."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NoReturn

from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.labels import plain_name, position


def checked_names(names: Iterable[Name] | None, size: int) -> tuple[Name, ...]:
    """Return ``size`` distinct names, 0 … size − 1 by default."""
    if names is None:
        return tuple(range(size))
    if isinstance(names, str | set) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with one name for each row, not {names!r}.")
    given = tuple(map(plain_name, names))
    if len(given) != size:
        raise InputError(f"There are {len(given)} names for {size} densities; give one per row.")
    repeated = [name for name, times in Counter(given).items() if times > 1]
    if repeated:
        raise InputError(f"The name {repeated[0]!r} is repeated; give each density its own.")
    return given


class ByName(dict[Name, float]):
    """A read-only dict with one number for each density. Being a dict, it suits pandas and JSON."""

    def __init__(self, names: tuple[Name, ...], values: Iterable[float]) -> None:
        super().__init__(zip(names, map(float, values)))

    def __getitem__(self, name: Name) -> float:
        if plain_name(name) not in self:
            position(tuple(self), name)
        return super().__getitem__(name)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A fit's numbers are read-only. Change a copy: dict(mapping).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName, (tuple(self), tuple(self.values()))
