"""The evidence by importance sampling, as a second method beside the engines."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special, stats
from scipy.cluster.vq import kmeans2

import lunfit_hpc as lf
from lunfit_hpc.models.priors import parse_prior
from lunfit_hpc.results.records import ModelResult


def importance_evidence(
    likelihood: lf.Likelihood, runs: Sequence[ModelResult], draws: int = 40_000, seed: int = 1
) -> tuple[float, float]:
    """ln Z and its error. The runs' samples only shape the proposal, a mixture of Student's t."""
    model, rng = likelihood.model, np.random.default_rng(seed)
    priors = {name: parse_prior(spec) for name, spec in runs[0].priors.items()}
    samples = {name: np.concatenate([run.samples[name] for run in runs]) for name in priors}
    x = np.column_stack([prior.to_free(samples[name]) for name, prior in priors.items()])
    labels = kmeans2(x / x.std(axis=0), 16, minit="++", rng=rng)[1]
    floor = 0.003 * np.atleast_2d(np.cov(x.T))
    clusters = [x, *(x[labels == k] for k in range(16) if (labels == k).sum() > 20)]
    parts = [
        stats.multivariate_t(c.mean(axis=0), 1.5 * np.cov(c.T) + floor, df=5) for c in clusters
    ]
    each = draws // len(parts)
    x = np.concatenate([part.rvs(each, random_state=rng).reshape(each, -1) for part in parts])
    log_proposal = special.logsumexp([part.logpdf(x) for part in parts], axis=0, b=1 / len(parts))

    with np.errstate(all="ignore"):
        pairs = list(zip(priors.values(), x.T, strict=True))
        log_weights = sum(prior.log_density_free(column) for prior, column in pairs) - log_proposal
        log_weights += likelihood.marginal(np.column_stack([p.from_free(c) for p, c in pairs]))
    if model.ordered:
        lower, upper = (priors[name].ppf(rng.random(200_000)) for name in model.ordered)
        in_order = np.exp(lower) < upper if model.name == "lognormal-tail" else lower < upper
        log_weights -= math.log(in_order.mean())
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / math.sqrt(len(weights))
    return float(log_weights.max() + math.log(weights.mean())), float(error)
