"""arfd's tests. Their folders mirror the source tree."""

import os
from pathlib import Path

# As `arfd` does, and before numpy is loaded: idle threads spin on the cores of the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Compiled kernels and the libraries' caches stay inside the checkout.
_CACHE = Path(__file__).resolve().parents[1] / ".cache"
os.environ["XDG_CACHE_HOME"], os.environ["MPLCONFIGDIR"] = str(_CACHE), str(_CACHE / "matplotlib")
