"""How soon training reaches the held-out log density that stock BayesFlow has after ten minutes.

Both learn g-and-k from blocks of 50, and both are scored by their flow's log density of (mu, log sigma, g, k) on the
same held-out blocks. Stock BayesFlow gets a narrow range of mu and sigma, and its data through asinh, without which
the heavy tails make its loss NaN. imdac's time includes its imports and compilation. It runs with its default
networks, which favour the moment head, and with smaller ones that suit a one-minute budget and favour the flow.
"""

import argparse
import json
import subprocess
import sys
import time
from typing import Any

import numpy as np
from exact import g_and_k_quantile

LOW, HIGH = np.array([-1, -1, -5, -0.5]), np.array([1, 1, 5, 5])
RECIPES: dict[str, dict[str, Any]] = {
    "default": {},
    "small": {"width": 64, "point_widths": (4,), "flow_share": 1, "learning_rate": 0.015},
}


def simulate(rng: np.random.Generator, m: int) -> tuple[Any, Any]:
    """Return theta (m, 4) and blocks (m, 50)."""
    theta = rng.uniform(LOW, HIGH, (m, 4))
    mu, log_sigma, g, k = theta.T[..., None]
    return theta, mu + np.exp(log_sigma) * g_and_k_quantile(rng.normal(size=(m, 50)), g, k)


def stock(seconds: float) -> dict[str, float]:
    from emulators.networks.backend import bayesflow, keras

    def batch(rng: np.random.Generator, m: int) -> dict[str, Any]:
        theta, blocks = simulate(rng, m)
        return {"theta": theta, "y": np.arcsinh(blocks)[..., None]}

    rng, started = np.random.default_rng(1), list[float]()

    class Clock(keras.callbacks.Callback):
        """Runs the workflow's cosine decay by the clock, from the end of the first step, so that no time is wasted."""

        def on_train_batch_end(self, step: int, logs: Any = None) -> None:
            started.append(time.perf_counter())
            share = (started[-1] - started[0]) / seconds
            self.model.stop_training = share >= 1
            if step == 199:
                self.model.optimizer.learning_rate = 5e-4 * (1 + np.cos(np.pi * min(share, 1))) / 2

    workflow = bayesflow.BasicWorkflow(
        simulator=bayesflow.simulators.LambdaSimulator(lambda batch_shape: batch(rng, batch_shape[0]), is_batched=True),
        inference_network=bayesflow.networks.CouplingFlow(depth=6),
        summary_network=bayesflow.networks.DeepSet(summary_dim=10),
        inference_variables=["theta"],
        summary_variables=["y"],
        optimizer=keras.optimizers.Adam(5e-4, clipnorm=1.5),
    )
    workflow.fit_online(
        epochs=10**4, num_batches_per_epoch=200, batch_size=32, callbacks=[Clock()], verbose=0, keep_optimizer=True
    )
    density = workflow.approximator.log_prob(batch(np.random.default_rng(0), 4000))
    return {"seconds": started[-1] - started[0], "log_density": float(np.mean(density)), "steps": len(started)}


def ours(seconds: float, recipe: dict[str, Any]) -> dict[str, float]:
    start = time.perf_counter()
    import imdac

    settings: dict[str, Any] = {"block_sizes": (50, 50), "combiner_steps": 0, "card": False, "progress": False}
    emulator = imdac.train("g-and-k", minutes=seconds / 60, **settings, **recipe)
    elapsed, (theta, blocks) = time.perf_counter() - start, simulate(np.random.default_rng(0), 4000)
    return {"seconds": elapsed, "log_density": float(emulator.flow_log_density(blocks, None, theta).mean())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--part", choices=["stock", *RECIPES], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.part == "stock":
        print(json.dumps(stock(60 * arguments.minutes)))
    elif arguments.part:
        print(json.dumps(ours(6 * arguments.minutes, RECIPES[arguments.part])))
    else:
        for part in ("stock", *RECIPES):
            command = [sys.executable, __file__, "--minutes", str(arguments.minutes), "--part", part]
            print(part, subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])
