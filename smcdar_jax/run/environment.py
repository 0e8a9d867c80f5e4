"""What a run needs of the process and the device that it is in."""

from smcdar_jax.errors import SettingsError
from smcdar_jax.evaluation.compiled.devices import platform
from smcdar_jax.evaluation.forks import SPAWN_ADVICE, is_broken_fork


def check_environment() -> None:
    if is_broken_fork():
        raise SettingsError(
            f"This process was forked from one that had used JAX, so it would hang. {SPAWN_ADVICE}"
        )
    if platform() == "tpu":
        raise SettingsError(
            "The sampler works in float64, which a TPU lacks. Call it inside "
            '`with jax.default_device(jax.devices("cpu")[0]):`, or set JAX_PLATFORMS=cpu.'
        )
