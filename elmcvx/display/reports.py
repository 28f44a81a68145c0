"""What every result shares: a summary for people, and plain JSON for programs."""

from typing import Any, ClassVar

from elmcvx.display.plain import plain
from elmcvx.display.tables import Summarised, Summary


class Reported(Summarised):
    """A result names the attributes that it reports, and adds whatever depends on a level."""

    _reported: ClassVar[tuple[str, ...]]

    def _details(self, level: float) -> dict[str, Any]:
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> Summary:
        """Return the tables that printing shows, with intervals at this level."""
        raise NotImplementedError

    def _summary(self) -> Summary:
        return self.summary()

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Return the result as plain JSON, with None for an infinite value."""
        own = {name: getattr(self, name) for name in (*self._reported, "warnings")}
        return plain(own | {"level": level} | self._details(level))
