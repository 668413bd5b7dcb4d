from pathlib import Path

import httpx
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Other people's recordings, kept beside the checkout because they may not be redistributed."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "recordings").is_dir():
        pytest.skip("the third-party recordings are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def url():
    """A running service with the default settings."""
    from tests.servers import serving

    with serving() as address:
        yield address


@pytest.fixture
def http(url):
    with httpx.Client(base_url=url, timeout=60) as client:
        yield client
