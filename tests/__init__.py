import os
import sys

# Before NumPy loads, here and in every child: BLAS threads that spin would starve other workers and live sessions.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[_name] = "1"

# Without the cache, each of several hundred child processes compiles the package again, for a quarter of its start.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
