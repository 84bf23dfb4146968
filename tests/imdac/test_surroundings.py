"""Nothing in the user's environment, folder or JAX settings changes a result, and imdac changes none of them."""

import os
import stat
import subprocess
import sys

import pytest

import imdac
from emulators.networks import stack
from emulators.summarizers.description import fingerprint, require_same_model


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_a_users_emulators_file_is_named(tmp_path):
    (tmp_path / "emulators.py").write_text("")
    assert f"{tmp_path / 'emulators.py'} hides" in python("import imdac", cwd=tmp_path).stderr


def test_loading_the_training_stack_leaves_the_environment_as_it_was():
    code = (
        "import os; from emulators.networks import stack; a = dict(os.environ); stack.load(''); print(a == os.environ)"
    )
    assert python(code, env=os.environ | {"KERAS_BACKEND": "torch"}).stdout.split() == ["True"]


def test_without_the_stack_training_says_what_it_needs_and_draws_work(monkeypatch, g_and_k):
    monkeypatch.setattr(stack, "find_spec", lambda name: None)
    with pytest.raises(imdac.InputError, match=r"needs bayesflow.*3\.11 to 3\.13"):
        imdac.train("g-and-k")
    assert imdac.load_emulator("g-and-k").draws(g_and_k(50))["g"].shape == (1000,)


def test_a_jax_simulator_is_recognised_in_64_bit_mode():
    import jax

    def model():
        return imdac.Simulator(
            "j", lambda key, theta, n: theta + jax.random.normal(key, (len(theta), n)), {"a": (0, 1)}
        )

    recorded = fingerprint(model())
    jax.config.update("jax_enable_x64", True)
    try:
        assert fingerprint(model()) == recorded
        require_same_model(model(), recorded | {"probe": {"simulator": model().probe_in_64_bits()}}, "older")
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(fit, tmp_path, mode):
    (path := tmp_path / "fit.json").touch()
    path.chmod(mode)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
