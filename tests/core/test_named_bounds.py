"""`bounds` as a dict of pairs. The point of a box that is nearest to a target is that target, clipped."""

from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlm


class Peak(NamedTuple):
    height: Any
    width: Any


START = {"a": 1.0, "layers": [{"w": 1.0}, {"w": 1.0}], "peak": Peak(1.0, 1.0), "xy": [1.0, 1.0]}


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


def from_five(p):
    return jax.tree.map(lambda leaf: leaf - 5, p)


def distance(p):
    return sum((leaf**2).sum() for leaf in jax.tree.leaves(from_five(p)))


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({}, [5, 5, 5, 5, 5, 5, 5]),
        ({"a": (6, None), "xy": None}, [6, 5, 5, 5, 5, 5, 5]),
        (MappingProxyType({"a": [0, 2], "xy": np.array([0, 3])}), [2, 5, 5, 5, 5, 3, 3]),
        ({"xy": ([0, 6], [4, None]), "peak": (None, 2)}, [5, 5, 5, 2, 2, 4, 6]),
        ({"xy": (0, np.array([3, 4])), "peak": {"width": (2, 2)}}, [5, 5, 5, 5, 2, 3, 4]),
        ({"peak": Peak((0, 1), (2, 3))}, [5, 5, 5, 1, 3, 5, 5]),
        ({"peak": (Peak(0, 1), Peak(2, 3))}, [5, 5, 5, 2, 3, 5, 5]),
        ({"peak": ({"height": 7}, None), "layers": {1: {"w": (0, 2)}}}, [5, 5, 2, 7, 5, 5, 5]),
        ({"layers": [{"w": (0, 3)}, None]}, [5, 3, 5, 5, 5, 5, 5]),
    ],
)
def test_a_pair_bounds_all_that_lies_under_its_name(bounds, expected):
    sol = jaxlm.least_squares(from_five, START, bounds=bounds)
    assert sol.success
    assert_allclose(flat(sol.x), expected)


def test_every_function_with_bounds_takes_pairs():
    bounds, start = {"width": (None, 2)}, Peak(1.0, 1.0)
    solver = jaxlm.stepwise(from_five, bounds=bounds)
    for sol in (
        jaxlm.minimize(distance, start, bounds=bounds),
        solver.advance(solver.init(start), steps=None).solution,
        jaxlm.least_squares(from_five, pd.Series(start._asdict()), bounds=bounds),
        jaxlm.multistart(from_five, Peak(np.ones(2), np.ones(2)), bounds=bounds).best,
        jaxlm.multistart(from_five, pd.DataFrame([start, start]), bounds=bounds).best,
    ):
        assert_allclose(flat(sol.x), [5, 2])
    with pytest.raises(TypeError, match="labels of x0"):
        solver.init(pd.Series(start._asdict()))


def test_drawn_starts_take_the_fuller_side_of_each_name():
    bounds = {"a": ([0, 6], 9), "b": (0, np.array([1, 2, 9])), "c": None, "d": Peak((0, 1), (7, 8))}
    best = jaxlm.multistart(from_five, 2, bounds=bounds, key=jax.random.key(0)).best
    assert_allclose(flat(best.x), [5, 6, 1, 2, 5, 5, 1, 7])
    assert isinstance(best.x["d"], Peak)


def test_a_pair_may_be_traced():
    def height(pair):
        return jaxlm.least_squares(from_five, Peak(1.0, 1.0), bounds={"height": pair}).x.height

    assert jax.eval_shape(height, np.zeros(2)).shape == ()


def test_a_named_tuple_of_two_is_still_lower_and_upper():
    with pytest.warns(UserWarning, match="not by its fields"):
        sol = jaxlm.least_squares(from_five, Peak(1.0, 1.0), bounds=Peak((0, 1), (2, 3)))
    assert_allclose(sol.x, [2, 3])


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"peek": (0, 1)}, "names .*'peek'.*Did you mean 'peak'"),
        ({"peak": {"widht": (0, 1)}}, "Did you mean 'width'"),
        ({"a": 0}, r"bounds\['a'\] must be a pair"),
        ({"a": (0, 1, 2)}, r"bounds\['a'\] must be a pair"),
        ({"peak": Peak(0, 1)}, r"bounds\['peak'\].height must be a pair"),
        ({"a": (1, 0)}, "lower above upper"),
        ({"a": {"b": (0, 1)}}, "x0 has none there"),
        ({"xy": ([0, 0, 0], 1)}, r"shape \(3,\)"),
        ({"xy": [(0, 1), (2, 3)]}, "tuple of lists"),
        ({"xy": np.array([(0, 1), (2, 3)])}, "tuple of lists"),
        ({"peak": ((0, 1), None)}, "tuple of lists"),
    ],
)
def test_bad_pairs_name_the_remedy(bounds, words):
    with pytest.raises(ValueError, match=words):
        jaxlm.least_squares(from_five, START, bounds=bounds)
