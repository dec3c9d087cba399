"""The factorisations, alone and along the lanes, against LAPACK and against exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm._linalg.factor import definite_root
from jaxlm._linalg.lanes import totals
from jaxlm._linalg.spectrum import spectrum

decompose = jax.jit(spectrum)


def matrices(size):
    """Random ones: plain, of half rank and ill conditioned. Then ones with equal values."""
    left, right = np.random.default_rng(size).normal(size=(2, 30, size, size))
    scales = np.ones(size), np.arange(size) % 2, np.geomspace(1, 1e-12, size)
    special = np.zeros((size, size)), np.ones((size, size)), np.eye(size), np.eye(size)[::-1]
    return np.concatenate([*(left * scale @ right for scale in scales), special])


def along_lanes(*arguments):
    found = decompose(*(None if each is None else np.moveaxis(each, 0, -1) for each in arguments))
    return [np.moveaxis(np.asarray(part), -1, 0) for part in found]


def one_by_one(*arguments):
    count = max(len(each) for each in arguments if each is not None)
    found = [decompose(*(None if each is None else each[k] for each in arguments)) for k in range(count)]
    return [np.array(part) for part in zip(*found, strict=True)]


both_ways = pytest.mark.parametrize("run", [along_lanes, one_by_one])


@both_ways
@pytest.mark.parametrize(
    "size, dtype", [(1, "float64"), (2, "float32"), (7, "float32"), (24, "float64"), (30, "float64")]
)
def test_spectra_agree_with_lapack(size, dtype, run):
    square = matrices(size).astype(dtype)
    symmetric = np.concatenate([square + square.mT, square @ square.mT])

    def check(actual, expected, norm):
        error = np.abs(actual - expected).reshape(len(norm), -1).max(axis=1)
        assert (error <= 8 * size * np.finfo(dtype).eps * norm).all()

    def norms(matrix):
        return np.linalg.norm(matrix, 2, axis=(1, 2))

    values, _, vectors = run(square, None)
    check(np.sqrt(np.sort(values)[:, ::-1]), np.linalg.svdvals(square), norms(square))
    check(np.linalg.norm(square @ vectors, axis=1), np.sqrt(values), norms(square))
    check(vectors @ vectors.mT, np.eye(size), norms(vectors))

    values, _, vectors = run(None, symmetric)
    check(np.sort(values), np.linalg.eigvalsh(symmetric), norms(symmetric))
    check(vectors * values[:, None] @ vectors.mT, symmetric, norms(symmetric))

    second = symmetric[: len(square)]
    values, squares, vectors = run(square, second)
    size_of_both = norms(square) ** 2 + norms(second)
    check(vectors * values[:, None] @ vectors.mT, square.mT @ square + second, size_of_both)
    check(squares, np.linalg.norm(square @ vectors, axis=1) ** 2, size_of_both)


@both_ways
def test_an_eigenvalue_far_under_eps_keeps_its_digits(run):
    factor = np.array([[1, 1 + 1e-3], [0, 1e-10]])
    second = 1e-20 * np.array([[3.0, 1], [1, -2]])
    f, s = (np.vectorize(Fraction, otypes=[object])(matrix) for matrix in (factor, second))
    (a, b), (_, d) = f.T @ f + s
    assert_allclose(run(factor[None], second[None])[0].min(), float((a * d - b * b) / (a + d)), rtol=1e-4)


@pytest.mark.parametrize(("size", "lanes"), [(1, ()), (5, (3,)), (30, (2,))])
def test_a_root_inverts_as_numpy_does(size, lanes):
    factors = np.random.default_rng(size).normal(size=(*lanes, size + 2, size))
    matrix = factors.mT @ factors
    root = jax.jit(definite_root)(np.moveaxis(matrix, 0, -1) if lanes else matrix)
    assert_allclose(np.einsum("ik...,jk...->...ij", root, root), np.linalg.inv(matrix), atol=1e-9)


@pytest.mark.parametrize("length", [0, 1, 2, 8, 9])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_totals_of_one_fit_agree_with_numpy(length, dtype):
    numbers = np.random.default_rng(length).normal(size=length).astype(dtype)
    last = np.arange(length) == length - 1
    terms = (
        numbers,
        np.where(last, np.nan, numbers),
        np.where(last, np.inf, numbers),
        last.astype(np.int32) + 2,
    )
    masks = last, last & False, last | True
    found = jax.jit(totals)(*terms, *masks)
    expected = [term.sum(dtype=term.dtype) for term in terms] + [mask.any() for mask in masks]
    for got, want in zip(found, expected, strict=True):
        assert_allclose(got, want, rtol=0, atol=16 * np.finfo(dtype).eps, strict=True)
