import gc
import ssl
from pathlib import Path

import httpx
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make stays to the end, so the garbage collector need not search it again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def certificates_on_demand():
    """Each new HTTP client would parse a whole file of them, for 50 ms. A folder is read only when needed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("SSL_CERT_FILE", raising=False)
        patch.setenv("SSL_CERT_DIR", ssl.get_default_verify_paths().openssl_capath)
        yield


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
