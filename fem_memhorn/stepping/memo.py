"""Keeping a costly result for as long as it is asked for again."""

from collections.abc import Callable


class LastResult[K, V]:
    """A cache of one entry. Unlike `lru_cache` on a method, it does not keep its owner's files open by a cycle."""

    def __init__(self) -> None:
        self._entry: tuple[K, V] | None = None

    def get(self, key: K, compute: Callable[[K], V]) -> V:
        if self._entry is None or self._entry[0] != key:
            self._entry = None  # the two may not fit in memory together
            self._entry = key, compute(key)
        return self._entry[1]

    @property
    def value(self) -> V | None:
        return None if self._entry is None else self._entry[1]
