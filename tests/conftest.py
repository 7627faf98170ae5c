import gc
import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")  # pytest's workers fill the cores
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(20_000)  # with so many libraries loaded, frequent collections are slow

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
