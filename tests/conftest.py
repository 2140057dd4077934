import json
import logging
import os
import warnings
from pathlib import Path

import pytest
import yaml

# Tests run in parallel processes; threads inside each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("IDFIT_REFERENCE_DATA")
    if not folder:
        pytest.skip("set IDFIT_REFERENCE_DATA to the folder of public data (see docs/validation.md)")
    return Path(folder).resolve()


PEAKS = {"pi": (50, 4), "K": (68, 4.5), "p": (78, 5)}


def toml_value(value):
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{json.dumps(key)} = {toml_value(item)}" for key, item in value.items()) + " }"
        )
    return json.dumps(value)


@pytest.fixture(scope="session")
def write_config():
    def write(path, table):
        path.write_text(
            "".join(f"{key} = {toml_value(value)}\n" for key, value in table.items()), encoding="utf-8"
        )
        return path

    return write


@pytest.fixture
def command(capsys):
    """Run the command line; returns the exit status and everything printed."""

    from idfit import cli

    def run(*arguments):
        status = cli.main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def simulate():
    """Events of π, K and p with Gaussian peaks, and a flat η and charge for each track."""

    import numpy as np

    from idfit import events

    def sampler(mean, width):
        return lambda size, rng: {
            "dEdx": rng.normal(mean, width, size),
            "eta": rng.uniform(-0.8, 0.8, size),
            "sign": rng.choice(np.array([-1, 1], np.int8), size),
        }

    def make(size, seed, multiplicities=None):
        samplers = {name: sampler(*peak) for name, peak in PEAKS.items()}
        return events.simulate(multiplicities or {"pi": 6, "K": 4, "p": 8}, samplers, size, seed=seed)

    return make


@pytest.fixture
def config():
    return {
        "signal": {"column": "dEdx", "range": [20, 120]},
        "species": {name: {"mean": mean} for name, (mean, _) in PEAKS.items()},
        "moments": {"order": 3},
    }


@pytest.fixture(scope="module")
def client():
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def hepdata_tables():
    """Validate a submission offline, and return its tables by name."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jsonschema", DeprecationWarning)
        from hepdata_validator.full_submission_validator import FullSubmissionValidator

    def read(folder):
        validator = FullSubmissionValidator(autoload_remote_schemas=False)
        with warnings.catch_warnings():
            # The validator leaves its files open.
            warnings.simplefilter("ignore", ResourceWarning)
            valid = validator.validate(directory=str(folder))
        assert valid, [each.message for found in validator.get_messages().values() for each in found]
        _, *tables = yaml.safe_load_all((folder / "submission.yaml").read_text())
        return {each["name"]: yaml.safe_load((folder / each["data_file"]).read_text()) for each in tables}

    return read
