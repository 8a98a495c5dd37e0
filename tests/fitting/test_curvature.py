"""The solves with each site's curvature, against dense algebra."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse

from flwr_fjdgd.tasks.sites.site_curvature import TiedCurvature, designs_of, largest_eigenvalues

SIZES = [0, 3, 20, 70, 300]


@pytest.mark.parametrize(("slopes", "intercept"), [(2**-6, 2**14), (64, 4), (2**18, 2**-6)])
@pytest.mark.parametrize(
    ("numbers", "categories", "forms"),
    [
        (30, [], {"WideDesigns", "Designs"}),
        (2, [90], {"SparseDesigns", "OneHotDesigns"}),
        (1, [3, 40, 5], {"SparseDesigns", "OneHotDesigns"}),
        (0, [50, 50, 50], {"SparseDesigns", "Designs"}),
    ],
)
def test_each_form_solves_as_the_dense_inverse(numbers, categories, forms, slopes, intercept):
    random, owners = np.random.default_rng(0), np.repeat(range(5), SIZES)
    columns = [np.eye(count)[random.integers(count, size=len(owners))] for count in categories]
    design = np.c_[random.normal(size=(len(owners), numbers)), *columns, np.ones(len(owners))]
    products = np.array([design[owners == at].T @ design[owners == at] for at in range(5)])
    sites = sparse.csr_array(design), owners, 5
    assert {type(group).__name__ for group in designs_of(*sites)} == forms
    assert_allclose(largest_eigenvalues(*sites), np.linalg.eigvalsh(products)[:, -1], atol=1e-9)

    curvatures, ties = np.linspace(0.2, 3, 5), np.r_[[slopes] * (design.shape[1] - 1), intercept]
    inverses = np.linalg.inv(curvatures[:, None, None] * products + np.diag(ties))
    tied = TiedCurvature(
        designs_of(*sites), torch.tensor(curvatures), torch.tensor(1.0 * ties[:, None])
    )
    vectors = random.normal(size=(5, len(ties), 2))
    assert_allclose(tied.solve(torch.tensor(vectors)), inverses @ vectors, rtol=1e-6, atol=1e-9)
    schur = (np.diag(ties) - ties[:, None] * inverses * ties).sum(axis=0)
    assert_allclose(tied.schur_complement(), schur, atol=1e-6)
