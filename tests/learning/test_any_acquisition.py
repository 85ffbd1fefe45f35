"""`WeightedClustering` with BoTorch's wrappers and models."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.acquisition.risk_measures import Expectation
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import InputPerturbation

from bupdate import WeightedClustering

GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=torch.float64)] * 2)
Y = -((GRID - 0.3) ** 2).sum(1, keepdim=True)
X = torch.rand(500, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def log_ei():
    return acq.LogExpectedImprovement(SingleTaskGP(GRID, Y).eval(), Y.max())


def picks(function, candidates=X):
    return WeightedClustering(function, seed=0)(candidates, 4)


class Wrapper(acq.AcquisitionFunction):
    def __init__(self, inner, change):
        super().__init__(inner.model)
        self.inner, self.change = inner, change

    def forward(self, X):
        return self.change(self.inner(X))


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda inner: PenalizedAcquisitionFunction(inner, L2Penalty(torch.zeros(2)), 0.0),
        lambda inner: Wrapper(Wrapper(inner, lambda v: v), lambda v: v - 3),
        lambda inner: Wrapper(inner, torch.exp),
    ],
)
def test_a_wrapper_that_changes_no_proportion_changes_no_pick(wrapped):
    torch.testing.assert_close(picks(wrapped(log_ei())), picks(log_ei()))


def test_a_fixed_feature_leaves_logarithms_as_they_are():
    fixed = acq.FixedFeatureAcquisitionFunction(log_ei(), 2, [1], [0.3])
    assert fixed(picks(fixed, X[:, :1])[:, None]).min() > fixed(X[:, None, :1]).max() - 4


def listed():
    both = ModelListGP(*[SingleTaskGP(GRID, Y)] * 2).eval()
    total = ScalarizedPosteriorTransform(torch.ones(2, dtype=torch.float64))
    return acq.LogExpectedImprovement(both, 2 * Y.max(), posterior_transform=total)


def perturbed():
    shifts = InputPerturbation(torch.tensor([[0, 0], [0.01, 0], [0, 0.01]], dtype=torch.float64))
    model = SingleTaskGP(GRID, Y, input_transform=shifts).eval()
    return acq.qSimpleRegret(model, objective=Expectation(n_w=3))


@pytest.mark.parametrize("made", [listed, perturbed])
def test_any_model_gives_a_batch_of_good_candidates(made):
    batch = picks(function := made())
    assert len(batch.unique(dim=0)) == 4
    assert function(batch[:, None]).mean() > function(X[:, None]).mean()
