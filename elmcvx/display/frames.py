"""Tables as pandas frames. pandas is an extra, and is imported only here."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from elmcvx.errors import MissingExtra


def frame(
    columns: Mapping[str, Any], index: Sequence[Any] | None = None, name: str | None = None
) -> Any:
    """Return a DataFrame with these columns, whose rows are labelled by ``index``."""
    try:
        pandas = import_module("pandas")
    except ImportError as error:
        raise MissingExtra("to_frame() needs pandas. Run: pip install pandas") from error
    labels = None if index is None else pandas.Index([*index], name=name, tupleize_cols=False)
    return pandas.DataFrame(dict(columns), index=labels)
