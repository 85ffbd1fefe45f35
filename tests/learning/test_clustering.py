import pytest
import torch
from botorch import acquisition
from botorch.generation.sampling import SamplingStrategy
from botorch.models import SingleTaskGP
from botorch.utils.sampling import manual_seed

import bupdate

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")

PEAKS = torch.tensor([[0.2, 0.25], [0.8, 0.7]], dtype=torch.float64)


def sobol(size, seed):
    return torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(size).double()


@pytest.fixture(scope="module")
def model():
    x = sobol(64, 0)
    y = torch.exp(-20 * torch.cdist(x, PEAKS) ** 2).sum(dim=1, keepdim=True)
    gp = SingleTaskGP(x, y, torch.full_like(y, 1e-5))
    gp.covar_module.lengthscale = 0.17
    return gp


@pytest.mark.parametrize(
    "name", ["ExpectedImprovement", "LogExpectedImprovement", "qLogExpectedImprovement"]
)
def test_a_batch_takes_both_peaks(model, name):
    strategy = bupdate.WeightedClustering(getattr(acquisition, name)(model, best_f=0.85), seed=0)
    batch = strategy(sobol(1024, 1), num_samples=2)
    assert isinstance(strategy, SamplingStrategy)
    # Improvement is likely only within 0.09 of a peak.
    assert (torch.cdist(PEAKS, batch).min(dim=1).values < 0.1).all()


def test_negative_values_batches_of_candidates_and_the_global_seed(model):
    class Sunken(acquisition.PosteriorMean):
        def forward(self, X):
            return super().forward(X) - 100

    candidates, strategy = (
        sobol(600, 1).view(2, 3, 100, 2),
        bupdate.WeightedClustering(Sunken(model)),
    )
    with manual_seed(1):
        batches = strategy(candidates, 5)
    with manual_seed(1):
        assert torch.equal(strategy(candidates, 5), batches)
    assert batches.shape == (2, 3, 5, 2)
    matches = (batches[..., None, :] == candidates[..., None, :, :]).all(dim=-1)
    assert (matches.sum(dim=-1) == 1).all() and (matches.sum(dim=-2) <= 1).all()
    assert model.posterior(batches).mean.mean() > 1.5 * model.posterior(candidates).mean.mean()


@pytest.mark.parametrize("best", [0.85, 1e6])
def test_copies_or_no_hope_still_give_a_whole_batch(model, best):
    strategy = bupdate.WeightedClustering(acquisition.ExpectedImprovement(model, best), seed=0)
    batch = strategy(torch.cat([PEAKS[:1].expand(200, 2), sobol(5, 1)]), 6)
    assert len(batch.unique(dim=0)) == 6


def test_too_few_candidates_are_refused(model):
    with pytest.raises(ValueError, match=r"Cannot pick 4 .* \(3, 2\)"):
        bupdate.WeightedClustering(acquisition.PosteriorMean(model))(sobol(3, 1), 4)
