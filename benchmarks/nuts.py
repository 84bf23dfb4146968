"""Gaussian stochastic volatility by NumPyro's NUTS, as a baseline. It needs `pip install '.[benchmarks]'`."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS


def model(y: Any) -> None:
    """The non-centred form, with flat priors on phi and tau."""
    mu = numpyro.sample("mu", distributions.Normal(0, 10))
    level = numpyro.sample("level", distributions.Normal(0, 10))
    phi = numpyro.sample("phi", distributions.Uniform(0, 0.995))
    tau = numpyro.sample("tau", distributions.Uniform(0, 2))
    shocks = tau * numpyro.sample("shocks", distributions.Normal().expand([len(y)]))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    _, log_variance = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)
    numpyro.sample("y", distributions.Normal(mu, jnp.exp((level + log_variance) / 2)), obs=y)


def seconds_for(y: Any) -> float:
    """Time four chains in turn, of 1,000 warm-up draws and 1,000 kept ones."""
    start = time.perf_counter()
    sampler = MCMC(
        NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, chain_method="sequential", progress_bar=False
    )
    sampler.run(jax.random.key(0), y)
    print({name: np.quantile(sampler.get_samples()[name], [0.05, 0.95]).round(3) for name in ("phi", "tau")})
    return time.perf_counter() - start
