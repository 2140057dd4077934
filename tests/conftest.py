import os
from pathlib import Path

import pytest

# Tests run in parallel processes; threads inside each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("IDFIT_REFERENCE_DATA")
    if not folder:
        pytest.skip("set IDFIT_REFERENCE_DATA to the folder of public data (see docs/validation.md)")
    return Path(folder).resolve()
