"""Finding out why JAX has no GPU, so that the error can give the one remedy that applies."""

import ctypes
import importlib.util

import jax

# The extra of qcjax that installs JAX's plugin for each major version of CUDA.
_EXTRAS = {13: "cuda", 12: "cuda12"}


def _plugins() -> list[int]:
    """The versions of CUDA for which JAX's plugin is installed."""
    return [cuda for cuda in _EXTRAS if importlib.util.find_spec(f"jax_cuda{cuda}_plugin")]


def _driver() -> int | None:
    """The newest major version of CUDA that NVIDIA's driver supports; None if there is none."""
    version = ctypes.c_int()
    try:
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return version.value // 1000 or None


def _install(cuda: int) -> str:
    return f"`pip install '.[{_EXTRAS[cuda]}]'` in qcjax's folder"


def why_no_gpu() -> str:
    """The cause and its remedy, in whole sentences."""
    plugins, driver = _plugins(), _driver()
    older_cards = "A V100 or an older card needs the extra 'cuda12' in place of 'cuda'."
    if driver is not None and driver < min(_EXTRAS):
        return f"NVIDIA's driver supports only CUDA {driver}. Update it for CUDA 12 or later."
    if not plugins:
        cuda = min(driver or 13, 13)
        advice = f"JAX's CUDA plugin is not installed. Add it with {_install(cuda)}."
        if driver is None:
            return f"{advice} NVIDIA's driver is missing too."
        return f"{advice} {older_cards}" if cuda == 13 else advice
    if driver is None:
        return (
            "JAX's CUDA plugin is installed, but NVIDIA's driver is missing. Install the driver, "
            "or give this job or container a GPU, so that `nvidia-smi` works."
        )
    if driver < min(plugins):
        return (
            f"JAX's plugin needs CUDA {min(plugins)}, but NVIDIA's driver supports only {driver}. "
            f"Update the driver, or replace the plugin with {_install(driver)}."
        )
    platforms = jax.config.values["jax_platforms"]
    if platforms and not {"cuda", "gpu"} & set(platforms.split(",")):
        return f"JAX_PLATFORMS is {platforms!r}, which hides any GPU. Unset it."
    return (
        "JAX's CUDA plugin and NVIDIA's driver are both installed. See that `nvidia-smi` lists a "
        f"card, and that CUDA_VISIBLE_DEVICES does not hide it. {older_cards}"
    )
