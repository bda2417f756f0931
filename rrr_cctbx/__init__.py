"""Untangle multi-conformer crystal structures."""

import contextlib
import ctypes

# The cctbx wheel bundles its own libstdc++. Unless the system's is loaded globally first, a
# process that also uses scipy, numba or matplotlib crashes.
with contextlib.suppress(OSError):
    ctypes.CDLL("libstdc++.so.6", mode=ctypes.RTLD_GLOBAL)

__version__ = "0.1.0"
