import os
from contextlib import ExitStack

import pytest

from releases.versions import RELEASES, TREE, MissingHistoryError, Version
from tests.conftest import certificates_on_demand  # noqa: F401


@pytest.fixture(scope="session")
def versions():
    """Each release and this tree, by name."""
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        # A variable such as HARMOPHASE_URL would send the programs elsewhere.
        for name in [name for name in os.environ if name.startswith("HARMOPHASE_")]:
            patch.delenv(name)
        try:
            yield {name: stack.enter_context(Version(name)) for name in (*RELEASES, TREE)}
        except MissingHistoryError as error:
            pytest.exit(str(error), returncode=1)


@pytest.fixture(scope="session")
def tree(versions):
    return versions[TREE]


@pytest.fixture(params=RELEASES)
def release(request, versions):
    return versions[request.param]
