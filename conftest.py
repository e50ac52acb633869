"""Settings for the tests and for the kernels in which nbval runs the notebooks."""

import os

os.environ["SPLITLIB_PROGRESS"] = "0"  # whether a bar appears depends on the machine's speed
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and starve the other test worker
