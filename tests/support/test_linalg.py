import jax
import numpy as np

from kcmc_jax.support.linalg import gram, whiten


def test_an_empty_column_does_not_displace_a_direction_that_one_huge_row_hides():
    rng, weight, compiled = np.random.default_rng(0), np.full(50, 1 / 50), jax.jit(whiten)
    for empty in range(7):
        basis = rng.normal(size=(50, 7))
        basis[:, empty] = 0
        plain = basis[1:].copy()
        basis[0] *= 1e11
        white = np.asarray(compiled(basis, weight)[0])
        kept = np.linalg.eigvalsh(white.T @ white / 50)
        np.testing.assert_allclose(kept, [0, 1, 1, 1, 1, 1, 1], atol=1e-6)
        # What the huge row leaves free must still be spanned on the others.
        free = plain @ np.linalg.svd(basis[:1])[2][1:].T
        assert np.abs(free - white[1:] @ np.linalg.lstsq(white[1:], free)[0]).max() < 1e-3


def test_a_gram_matrix_summed_in_blocks_counts_each_row_once():
    rng = np.random.default_rng(0)
    basis, weight = rng.normal(size=(70_001, 8)), rng.random(70_001)
    assert "scan" in str(jax.make_jaxpr(gram)(basis, weight))
    np.testing.assert_allclose(jax.jit(gram)(basis, weight), basis.T * weight @ basis, atol=1e-9)
