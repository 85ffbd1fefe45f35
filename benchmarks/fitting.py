"""Our Gaussian process fit beside a batched GPyTorch fit, over whole analyses.

Every fit of an analysis is recorded. GPyTorch is then given the same ones: all the forms and
outputs of a round in one batch for each kernel, from the same starts to the same tolerance.
Its analysis is ours with that time in place of our fits'. It is not charged for cross-validation.
"""

import itertools
import time
from unittest import mock

import gpytorch
import numpy as np
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.optim.fit import fit_gpytorch_mll_scipy

import bupdate
from benchmarks import harness
from benchmarks.problems import PROBLEMS
from bupdate.surrogate import kriging
from bupdate.surrogate.fitting import fit_parameters

_WIDE = 100.0  # the prior variance of a trend's coefficients, where ours is infinite
_KERNELS = {"gaussian": gpytorch.kernels.RBFKernel, "matern": gpytorch.kernels.MaternKernel}


class Batched(gpytorch.models.ExactGP, GPyTorchModel):
    """(forms, outputs) processes, whose outputs share length scales and two nuggets."""

    def __init__(self, x, y, kernel, terms, remoteness):
        shared = torch.Size([len(x), 1])
        noise = gpytorch.constraints.GreaterThan(1e-9)
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(None, noise, shared))
        self.kernel = gpytorch.kernels.ScaleKernel(
            _KERNELS[kernel](ard_num_dims=x.shape[-1], batch_shape=shared), batch_shape=shared
        )
        self.trend, self.remoteness = _WIDE * terms, remoteness
        self.log_remote = torch.nn.Parameter(torch.full((*shared, 1), -10.0))

    def forward(self, x):
        remote = torch.diag_embed(self.log_remote.clamp(-25, 0).exp() * self.remoteness)
        return gpytorch.distributions.MultivariateNormal(
            0 * x[..., 0], self.kernel(x) + (self.trend + remote)
        )


def fit_batch(fits):
    data, starts = zip(*fits)

    def stacked(part):
        return torch.tensor(np.stack([part(d) for d in data]))[:, None]

    x, y = stacked(lambda d: d.x), stacked(lambda d: (d.y / (d.y.std(axis=0) + 1e-12)).T)[:, 0]
    terms, remoteness = stacked(lambda d: d.terms @ d.terms.T), stacked(lambda d: d.remoteness)
    model, dim = Batched(x, y, data[0].kernel, terms, remoteness).double(), x.shape[-1]
    lengths = [np.full(dim, 1.5 * dim**0.5) if s is None else np.exp(s[:-2]) for s in starts]
    model.kernel.base_kernel.lengthscale = torch.tensor(np.stack(lengths))[:, None, None]
    model.likelihood.noise = 1e-4
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll_scipy(likelihood, options={"ftol": 1e-5, "gtol": 0.03 / x.shape[-2]})


def trial(problem, method, seed):
    fits, ours = [], []

    def recorded(data, start, negligible):
        started, parameters = time.perf_counter(), fit_parameters(data, start, negligible)
        fits.append((data, start))
        ours.append(time.perf_counter() - started)
        return parameters

    def batch_of(fit):
        return fit[0].x.shape, fit[0].y.shape, fit[0].kernel

    case = PROBLEMS[problem]
    with mock.patch.object(kriging, "fit_parameters", recorded):
        report = bupdate.report(
            bupdate.update(case.model, *case.args, method=method, seed=seed, progress=False)
        )
    fit_batch(fits[:1])  # imports are not timed
    started = time.perf_counter()
    for _, batch in itertools.groupby(sorted(fits, key=batch_of), batch_of):
        fit_batch(list(batch))
    theirs, own = time.perf_counter() - started, report.seconds - report.simulator_seconds
    return {
        "problem": problem,
        "method": method,
        "our_fits": sum(ours),
        "gpytorch_fits": theirs,
        "our_analysis": own,
        "gpytorch_analysis": own - sum(ours) + theirs,
    }


def main():
    parser = harness.parser(__doc__, seeds=3)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    options = parser.parse_args()
    cases = list(
        itertools.product(options.problems, ["emulator", "pboq"], harness.seeds_of(options))
    )
    rows = harness.study("fitting", trial, cases, options.processes)
    table = rows.groupby(["method", "problem"], sort=False).mean()
    table.loc[("all", ""), :] = table.sum()
    table["fit_ratio"] = table.gpytorch_fits / table.our_fits
    harness.show(table.assign(analysis_ratio=table.gpytorch_analysis / table.our_analysis))


if __name__ == "__main__":
    main()
