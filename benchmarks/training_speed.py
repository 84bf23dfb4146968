"""How soon training reaches the held-out log density that stock BayesFlow has after ten minutes.

Both learn g-and-k from blocks of 50, and both are scored by their flow's log density of (mu, log sigma, g, k) on the
same held-out blocks. Stock BayesFlow gets a narrow range of mu and sigma, and its data through asinh, without which
the heavy tails make its loss NaN. imdac's time includes its imports and compilation. It gets a fifteenth of
the time, and small networks that suit so short a budget and favour the flow.
"""

import argparse
import json
import subprocess
import sys
import time
from itertools import product
from typing import Any

import numpy as np
from exact import g_and_k_quantile

LOW, HIGH = np.array([-1, -1, -5, -0.5]), np.array([1, 1, 5, 5])
QUICK: dict[str, Any] = {"width": 64, "point_widths": (4,), "flow_share": 1, "learning_rate": 0.015}
SHARE = 1 / 15


def simulate(rng: np.random.Generator, m: int) -> tuple[Any, Any]:
    """Return theta (m, 4) and blocks (m, 50)."""
    theta = rng.uniform(LOW, HIGH, (m, 4))
    mu, log_sigma, g, k = theta.T[..., None]
    return theta, mu + np.exp(log_sigma) * g_and_k_quantile(rng.normal(size=(m, 50)), g, k)


def stock(seconds: float, seed: int) -> dict[str, float]:
    from stock import Clock, bayesflow, keras

    def batch(rng: np.random.Generator, m: int) -> dict[str, Any]:
        theta, blocks = simulate(rng, m)
        return {"theta": theta, "y": np.arcsinh(blocks)[..., None]}

    keras.utils.set_random_seed(seed)
    rng, clock = np.random.default_rng(1 + seed), Clock(seconds)
    workflow = bayesflow.BasicWorkflow(
        simulator=bayesflow.simulators.LambdaSimulator(lambda batch_shape: batch(rng, batch_shape[0]), is_batched=True),
        inference_network=bayesflow.networks.CouplingFlow(depth=6),
        summary_network=bayesflow.networks.DeepSet(summary_dim=10),
        inference_variables=["theta"],
        summary_variables=["y"],
        optimizer=clock.optimizer,
    )
    workflow.fit_online(
        epochs=10**4, num_batches_per_epoch=200, batch_size=32, callbacks=[clock], verbose=0, keep_optimizer=True
    )
    density = workflow.approximator.log_prob(batch(np.random.default_rng(0), 4000))
    return {"seconds": seconds, "log_density": float(np.mean(density))}


def ours(seconds: float, seed: int) -> dict[str, float]:
    start = time.perf_counter()
    import imdac

    settings: dict[str, Any] = {"block_sizes": (50, 50), "combiner_steps": 0, "card": False, "progress": False}
    emulator: Any = imdac.train("g-and-k", minutes=seconds / 60, seed=seed, **settings, **QUICK)
    elapsed, (theta, blocks) = time.perf_counter() - start, simulate(np.random.default_rng(0), 4000)
    return {"seconds": elapsed, "log_density": float(emulator.flow_log_density(blocks, None, theta).mean())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--part", choices=["stock", "imdac"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.part == "stock":
        print(json.dumps(stock(60 * arguments.minutes, arguments.seeds[0])))
    elif arguments.part:
        print(json.dumps(ours(60 * arguments.minutes * SHARE, arguments.seeds[0])))
    else:
        for seed, part in product(arguments.seeds, ("stock", "imdac")):
            command = [sys.executable, __file__, f"--minutes={arguments.minutes}", f"--part={part}", f"--seeds={seed}"]
            output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
            print(f"seed {seed}, {part}: {output.splitlines()[-1]}", flush=True)
