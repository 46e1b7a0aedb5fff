import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def table(rng):
    """600 rows with y = 5 + a + 0.2 b + 4 [site is south], and 30 of them 50 too high."""
    frame = pd.DataFrame({"a": rng.normal(size=600), "b": rng.normal(100, 10, 600)}).round(4)
    frame["site"] = rng.choice(["east", "north", "south"], 600)
    frame["y"] = (5 + frame.a + 0.2 * frame.b + 4 * (frame.site == "south") + rng.normal(size=600)).round(4)
    frame.loc[:29, "y"] += 50
    return frame
