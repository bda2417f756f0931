"""The reflect-reflect-relax iteration. It knows two projections and nothing about atoms."""

from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import Any, Generic, NamedTuple, TypeVar

Point = TypeVar("Point", bound=Any)


class Step(NamedTuple, Generic[Point]):
    """One iteration. The gap is the distance between ``divided`` and ``concurred``."""

    x: Point
    divided: Point
    concurred: Point


@singledispatch
def shifted(x: Any, factor: float, a: Any, b: Any) -> Any:
    """x + factor (a − b). A kind of point may register its own way."""
    return x + factor * (a - b)


def iterate(
    x: Point, divide: Callable[[Point], Point], concur: Callable[[Point], Point], beta: float
) -> Iterator[Step[Point]]:
    """Yield x ← x + β (P_C(2 P_D(x) − x) − P_D(x)) without end; the caller decides when to stop.

    A point is anything that ``shifted`` accepts.
    """
    if not 0 < beta < 2:
        raise ValueError(f"beta must lie between 0 and 2, not {beta}")
    while True:
        divided = divide(x)
        concurred = concur(shifted(x, 2.0, divided, x))
        x = shifted(x, beta, concurred, divided)
        yield Step(x, divided, concurred)
