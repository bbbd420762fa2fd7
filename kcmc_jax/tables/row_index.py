"""The pandas index of a table, by which a Series is matched with its rows."""

from dataclasses import dataclass
from typing import Any

from kcmc_jax.tables.sources import has_index

_ADVICE = "Pass its .to_numpy() to match rows by position."


@dataclass(frozen=True)
class RowIndex:
    """The labels of a table's rows, or their hashes; None if the table has no index."""

    labels: Any
    hashed: bool = False

    def align(self, name: str, source: Any, table: str = "data") -> Any:
        """A pandas object in the order of the table's rows; anything else as it is."""
        if not has_index(source):
            return source
        if self.labels is None:
            if source.index.is_monotonic_increasing:
                return source
            raise ValueError(
                f"{name} has a shuffled index, but data has none to align by. {_ADVICE}"
            )
        index = _hashes(source.index) if self.hashed else source.index
        if index.equals(self.labels):
            return source
        if not (index.is_unique and self.labels.is_unique and self.labels.isin(index).all()):
            raise ValueError(
                f"{name} cannot be aligned with {table}: their indexes differ, and have repeated "
                f"or unmatched labels. {_ADVICE}"
            )
        return source.iloc[index.get_indexer(self.labels)]

    def without_text(self) -> "RowIndex":
        """The index with hashes in place of text, such as people's names, that no result needs."""
        if self.labels is None or self.hashed or self.labels.dtype.kind not in "OU":
            return self
        return RowIndex(_hashes(self.labels), hashed=True)


def _hashes(index: Any) -> Any:
    import pandas as pd

    return pd.Index(pd.util.hash_array(index.to_flat_index().map(str).to_numpy(object)))
