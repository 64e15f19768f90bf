import numpy as np
import pytest

import daskcum as dc
from daskcum.analysis import decompose
from tests.oracles import indices


def summed(weights, vectors, order):
    packed = np.asarray(vectors)[np.array(indices(len(vectors), order))].prod(axis=1) @ weights
    return dc.SymmetricTensor.from_packed(packed, len(vectors), order)


def planted(n, order, rank, noise=0.0):
    """Give a tensor and its terms, ordered and signed as they should be found."""
    rng = np.random.default_rng(n)
    vectors = rng.normal(size=(n, rank))
    vectors /= np.linalg.norm(vectors, axis=0) * np.sign(vectors.max(axis=0) + vectors.min(axis=0))
    weights = np.linspace(2, 0.5, rank) * (-1) ** np.arange(rank)
    tensor = summed(weights, vectors, order)
    error = dc.SymmetricTensor.from_packed(rng.normal(size=len(tensor.packed())), n, order)
    return tensor + error * (noise * tensor.norm() / error.norm()), weights, vectors


@pytest.mark.parametrize(
    ("n", "order", "rank"),
    [(8, 3, 8), (9, 3, 2), (12, 4, 40), (7, 4, 21), (5, 5, 15), (5, 6, 25), (2, 4, 2), (1, 4, 1)],
)
def test_it_finds_planted_terms(n, order, rank):
    tensor, *terms = planted(n, order, rank)
    for found, expected in zip(decompose(tensor, rank), terms, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_it_is_deterministic_and_ignores_the_scale():
    tensor, weights, _ = planted(6, 4, 9)
    assert np.array_equal(decompose(tensor, 9).vectors, decompose(tensor, 9).vectors)
    for scale in (1e-200, 1e200):
        np.testing.assert_allclose(decompose(scale * tensor, 9).weights, scale * weights)


@pytest.mark.parametrize("weights", [[1, 1, 1], [1e4, -1, 1e-4]])
@pytest.mark.parametrize("order", [3, 4])
def test_orthogonal_terms_of_equal_or_very_unequal_weights(weights, order):
    found = decompose(summed(weights, np.eye(4)[:, :3], order), 3)
    np.testing.assert_allclose(found.weights, weights, rtol=1e-6)
    np.testing.assert_allclose(found.vectors.sum(axis=1), [1, 1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("noise", [1e-6, 1e-4, 3e-2])
@pytest.mark.parametrize(("n", "order", "rank"), [(8, 3, 6), (8, 4, 15)])
def test_the_error_is_in_proportion_to_the_noise(n, order, rank, noise):
    tensor, weights, vectors = planted(n, order, rank, noise)
    found = decompose(tensor, rank)
    assert np.arccos(np.abs(vectors.T @ found.vectors).max(axis=1)).max() < 5 * noise
    assert (tensor - summed(*found, order)).norm() < (
        tensor - summed(weights, vectors, order)
    ).norm()


def test_more_sources_than_sensors_from_samples(held):
    mixing = planted(4, 4, 5)[2]
    sources = np.indices((2,) * 5).reshape(5, -1).T * 2 - 1.0  # exactly independent
    found = decompose(held(dc.cumulants, sources @ mixing.T, 4)[4], 5)
    np.testing.assert_allclose(found.weights, -2)
    np.testing.assert_allclose((mixing.T @ found.vectors).max(axis=1), 1)


IN_A_PLANE = np.array([[1, 0, 0.6], [0, 1, 0.8], [0, 0, 0], [0, 0, 0]])
W_STATE = dc.SymmetricTensor.from_packed([0, 1, 0, 0], 2, 3)  # two terms come ever nearer to it


@pytest.mark.parametrize(
    ("tensor", "rank", "message"),
    [
        (planted(6, 4, 8)[0], 4, "fit is poor"),
        (planted(6, 4, 4, noise=0.01)[0], 7, "cannot be identified: the last terms"),
        (planted(6, 3, 3, noise=0.01)[0], 6, "cannot be identified: the last terms"),
        (summed([1, 2, 3], IN_A_PLANE, 4), 3, "cannot be identified.*other vectors"),
        (W_STATE, 2, "cannot be identified"),
    ],
)
def test_what_is_not_identified_is_said(tensor, rank, message):
    with pytest.warns(UserWarning, match=message):
        decompose(tensor, rank)


def test_terms_beyond_the_tensors_own_have_no_weight():
    tensor, weights, _ = planted(6, 4, 3)
    with pytest.warns(UserWarning, match="has rank 3"):
        np.testing.assert_allclose(decompose(tensor, 5).weights, [*weights, 0, 0])


@pytest.mark.parametrize(
    ("tensor", "rank", "message"),
    [
        (planted(6, 4, 3)[0], 16, "at most 15"),
        (planted(6, 3, 3)[0], 7, "at most 6"),
        (planted(6, 2, 3)[0], 3, "from order 3"),
        (W_STATE, 0, "at least 1"),
        (0 * W_STATE, 1, "is zero"),
        (np.nan * W_STATE, 1, "NaN"),
        (np.ones((2, 2, 2)), 1, "from_dense"),
        (dc.cumulant(np.eye(900), 4, lazy=True), 2, "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tensor, rank, message):
    with pytest.raises((ValueError, TypeError), match=message):
        decompose(tensor, rank)
