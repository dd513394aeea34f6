"""Calling a user's Python function, whether it was written for many points or for one."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fem_memhorn.errors import InputError
from fem_memhorn.model.signatures import Order, argument_order
from fem_memhorn.runtime.arrays import Floats

# More than there are states, so that the points' axis cannot be taken for another one.
FEW_POINTS = 7
FIRST_CHECKED_POINTS = 500  # are each evaluated alone as well; after them, one in each call
FUNCTION_NOISE = 1e-4  # of its size: a table's steps, or what a network in single precision rounds in each batch

_FIX = "x has shape (N, n), so write x[:, 0] for a state and axis=1 in sums and norms"
_ORDER_FIX = "it is called as (t, x), and not in odeint's order; name its parameters t and x, to say which is which"


class _Unreadable:
    """Points that can be measured and sliced, but whose values cannot be read."""

    def __init__(self, x: Any) -> None:
        self._x = x
        self.shape = x.shape
        self.ndim = x.ndim
        self.dtype = x.dtype

    @property
    def T(self) -> "_Unreadable":
        return _Unreadable(self._x.T)

    def __len__(self) -> int:
        return len(self._x)

    def __getitem__(self, index: Any) -> "_Unreadable":
        return _Unreadable(self._x[index])

    def __iter__(self) -> Iterator["_Unreadable"]:
        return map(_Unreadable, self._x)

    def _refuse(self, *_arguments: Any, **_options: Any) -> Any:
        raise TypeError("the points were read")

    __array__ = __bool__ = __eq__ = __ne__ = _refuse


class UserFunction:
    """A function of (t, x). `arrange` gives values for N points their proper shape, or None if they have another."""

    _order: Order = "time first"  # for pickles from before there was a choice

    def __init__(
        self,
        key: str,
        function: Callable[..., Any],
        arrange: Callable[[Floats], Floats | None],
        wanted: str,
        states: Sequence[str],
    ) -> None:
        self._key = key
        self._arrange = arrange
        self._wanted = wanted
        self._order = argument_order(function, states)
        self._function = functools.partial(_swapped, function) if self._order == "time second" else function
        self._has_warned = False
        self._unchecked = FIRST_CHECKED_POINTS
        self._known_point: Floats | None = None

    def __call__(self, t: float, x: Floats) -> Floats:
        """Values of shape (N, ...), or (1, ...) if they are the same at every point."""
        if len(x):
            self._known_point = x[:1].copy()
        points = x if len(x) >= FEW_POINTS else self._padded(x)
        if self._order == "state first":
            self._refuse_unless_time_is_unread(_spread(points, FEW_POINTS))
        with np.errstate(all="ignore"):
            try:
                return self._evaluate(t, points)[: len(x)]
            except InputError as error:
                if self._order == "unknown" and self._works_swapped(t, points):
                    raise InputError(f"{error}; {_ORDER_FIX}") from error.__cause__
                raise

    def _padded(self, x: Floats) -> Floats:
        spare = np.ones((1, x.shape[1])) if self._known_point is None else self._known_point
        return np.vstack([x, spare.repeat(FEW_POINTS - len(x), axis=0)])

    def _evaluate(self, t: float, x: Floats) -> Floats:
        # A few points go first, since np.outer(x, x) on all of them could fill the memory.
        few = _spread(x, FEW_POINTS)
        try:
            result = self._call(t, few)
            values = self._for_each(result, few)
            if values is not None:
                result = self._call(t, x)
                values = self._for_each(result, x)
        except InputError as error:
            return self._point_by_point(t, x, error)
        if values is not None:
            self._refuse_mixed_points(t, x, values)
            return values
        constant = self._arrange(result[None])
        if constant is not None and self._ignores_points(t, few, result):
            self._refuse_time_as_state(t, few, result)
            return constant
        complaint = InputError(
            f"{self._key}: for x of shape (N, n) = {few.shape} your function must return "
            f"shape {self._wanted}, but returned {result.shape}"
        )
        return self._point_by_point(t, x, complaint, as_rows=constant is not None)

    def _call(self, t: float, x: Floats) -> Floats:
        return guarded(self._key, self._function, t, x.copy())

    def _for_each(self, result: Floats, x: Floats) -> Floats | None:
        return self._arrange(result) if result.shape[:1] == (len(x),) else None

    def _for_one(self, result: Floats) -> Floats | None:
        """The value for a single row, from which `squeeze` may have taken the points' axis."""
        values = self._arrange(result) if result.shape[:1] == (1,) else None
        return self._arrange(result[None]) if values is None else values

    def _ignores_points(self, t: float, x: Floats, result: Floats) -> bool:
        """Trying some points would not do: an obstacle may be zero at all of them."""
        try:
            blind = guarded(self._key, self._function, t, _Unreadable(x))
        except InputError:
            return False
        return np.array_equal(blind, result, equal_nan=True)

    def _refuse_unless_time_is_unread(self, x: Floats) -> None:
        for points in (x, x[0]):
            with contextlib.suppress(InputError):
                guarded(self._key, self._function, _Unreadable(x), points.copy())
                return
        raise InputError(
            f"{self._key}: your function's first parameter is named like a state, but it is called as (t, x), with "
            "the time and then all the states in one array; name its parameters t and x, in that order"
        )

    def _refuse_time_as_state(self, t: float, x: Floats, result: Floats) -> None:
        """`lambda a, b: -a` reads its first argument alone, and makes as much sense of the state as of the time."""
        if self._order != "unknown" or result.size > 1:
            return
        try:
            guarded(self._key, self._function, _Unreadable(x), _Unreadable(x))
        except InputError:
            if self._works_swapped(t, x):
                raise InputError(f"{self._key}: your function reads only its first argument") from None

    def _works_swapped(self, t: float, x: Floats) -> bool:
        """Whether it gives proper values as a function of (x, t), for several points or for one."""
        few = _spread(x, FEW_POINTS)
        with contextlib.suppress(InputError):
            for_several = guarded(self._key, self._function, few, t)
            if self._for_each(for_several, few) is not None:
                return True
        with contextlib.suppress(InputError):
            for_one = guarded(self._key, self._function, few[0], t)
            return self._arrange(for_one[None]) is not None
        return False

    def _refuse_mixed_points(self, t: float, x: Floats, values: Floats) -> None:
        """`x / np.linalg.norm(x)` has the right shape, but each value depends on all the points."""
        count = min(max(self._unchecked, 1), len(x))
        rows = _spread(np.arange(len(x)), count)
        self._unchecked -= len(rows)
        scale = abs(values[np.isfinite(values)]).max(initial=0)
        for row in rows:
            try:
                alone = self._for_one(self._call(t, x[row : row + 1]))
            except InputError:
                return  # it needs several points, so it was not written for one
            if alone is None or alone.shape[1:] != values.shape[1:]:
                return
            if (abs(alone[0] - values[row]) > FUNCTION_NOISE * scale).any():
                raise InputError(
                    f"{self._key}: your function's value at one point changes with the other points that it is "
                    f"given, or from call to call; {_FIX}, and do not normalise"
                )

    def _point_by_point(self, t: float, x: Floats, complaint: InputError, as_rows: bool = False) -> Floats:
        """`complaint` is raised if the function does not work on one point either."""
        points = x.copy()
        try:
            self._call(t, points[0])
        except InputError as error:
            if str(error) == str(complaint):
                raise
            if not as_rows:
                alone = str(error).removeprefix(f"{self._key}: ")
                raise InputError(f"{complaint}; on one point alone, {alone}") from complaint.__cause__
            points = points[:, None]
        results = guarded(self._key, lambda: [self._function(t, point) for point in points])
        values = self._arrange(results)
        if values is None:
            raise complaint
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self._key}: your function is called once for each point, which is slow; {_FIX}", stacklevel=2
            )
        return values


def timeless(function: Callable[[Floats], Any]) -> Callable[[float, Floats], Any]:
    """A function of x as one of (t, x), which pickles if the first does."""
    return functools.partial(_without_time, function)


def _without_time(function: Callable[[Floats], Any], t: float, x: Floats) -> Any:
    return function(x)


def _swapped(function: Callable[[Floats, float], Any], t: float, x: Floats) -> Any:
    return function(x, t)


def guarded(key: str, function: Callable[..., Any], *arguments: Any) -> Floats:
    """The result as real numbers, with any failure as an error that names the key."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(*arguments)).astype(float, casting="same_kind")
    except Exception as error:
        raise InputError(f"{key}: your function failed with {type(error).__name__}: {error}") from error


def _spread(items: Any, count: int) -> Any:
    """That many of the items, from all along the array."""
    off_centre = np.arange(count) + 0.382  # the golden section, so as to miss a grid's lines of symmetry
    return items[(off_centre * len(items) / count).astype(int)]
