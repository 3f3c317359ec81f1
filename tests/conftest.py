import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public problem files."""
    folder = os.environ.get("DDP_NB_DATA")
    if not folder:
        pytest.skip("set DDP_NB_DATA to the folder of public problem files")
    return Path(folder)
