"""Speed and memory beside the peers: ``python -m benchmarks.speed``."""

import os

# BLAS threads slow the sieve's baseline threefold, which would flatter us. NumPy reads this on import.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
