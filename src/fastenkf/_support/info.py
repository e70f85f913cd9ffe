"""What this installation runs on."""

import platform
from importlib.metadata import version
from typing import Any

from fastenkf._kernels import cpu
from fastenkf._support.parallel import thread_count


def build_info() -> dict[str, Any]:
    """The version, the SIMD level in use and those available, the threads and the libraries.

    Examples
    --------
    >>> fe.build_info()["version"] == fe.__version__
    True
    """
    return {
        "version": version("fastenkf"),
        "simd": cpu.level(),
        "simd_available": cpu.available_levels(),
        "threads": thread_count(None),
        "platform": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "pyfftw", "pywavelets")},
    }
