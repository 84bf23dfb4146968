"""Where training runs: choosing devices, spreading a batch over them, and drawing random numbers there."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emulators.arrays import Array
from emulators.errors import InputError


class Devices:
    """All devices of a kind ("cpu", "gpu", "tpu"), or one of them ("gpu:1"); by default, JAX's own choice."""

    def __init__(self, request: str | None) -> None:
        kind, _, index = str(request or "").partition(":")
        try:
            found = jax.devices(kind or None)
            self.all = [found[int(index)]] if index else found
        except (RuntimeError, IndexError, ValueError) as error:
            present = ", ".join(f"{device.platform}:{device.id}" for device in jax.devices())
            raise InputError(
                f"There is no device {request!r} here; JAX sees {present}. A GPU needs its driver and the gpu extra."
            ) from error
        self.mesh = Mesh(np.array(self.all), ("batch",))
        self.sharded, self.replicated = (
            NamedSharding(self.mesh, PartitionSpec("batch")),
            NamedSharding(self.mesh, PartitionSpec()),
        )

    @property
    def simulate_there(self) -> bool:
        """Whether to simulate in JAX. On a single CPU, NumPy sorts and draws several times faster."""
        return len(self.all) > 1 or self.all[0].platform != "cpu"

    def shard(self, batch: Any) -> Any:
        """Split each array's first axis over the devices, where it divides."""
        if not self.simulate_there:
            return batch
        return jax.tree.map(lambda array: jax.device_put(array, self._sharding(array)), batch)

    def averaged(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """Run `function(weights, batch)` on each device's share of the batch, and average the results."""
        if len(self.all) == 1:
            return function

        def local(weights: Any, batch: Any) -> Any:
            # One flat message: separate ones can reach the devices in different orders, and deadlock on CPUs.
            flat, restore = ravel_pytree(function(weights, batch))
            return restore(jax.lax.pmean(flat, "batch"))

        def whole(weights: Any, batch: Any) -> Any:
            specs = (PartitionSpec(), jax.tree.map(lambda array: self._sharding(array).spec, batch))
            mapped = jax.shard_map(local, mesh=self.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
            return mapped(weights, batch)

        return whole

    def _sharding(self, array: Array) -> NamedSharding:
        return self.replicated if len(array) % len(self.all) else self.sharded


class KeyedGenerator:
    """The part of NumPy's Generator that the built-in simulators use, on a JAX key."""

    def __init__(self, key: Array) -> None:
        self._key = key

    def key(self) -> jax.Array:
        """Split off a fresh key."""
        self._key, fresh = jax.random.split(self._key)
        return fresh

    def standard_normal(self, size: tuple[int, ...], dtype: Any) -> jax.Array:
        return jax.random.normal(self.key(), size, dtype)

    def standard_exponential(self, size: tuple[int, ...], dtype: Any) -> jax.Array:
        return jax.random.exponential(self.key(), size, dtype)

    def random(self, size: tuple[int, ...], dtype: Any) -> jax.Array:
        return jax.random.uniform(self.key(), size, dtype)
