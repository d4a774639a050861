import os
from importlib.metadata import version

os.environ["MPLBACKEND"] = "Agg"
if version("jaxlib").startswith("0.10."):
    # Compiling takes nearly all of the tests' time, and this release's older emitter is faster at it.
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
