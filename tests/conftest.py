import gc

import pytest

from str_core.base.threads import single_threaded


def pytest_collection_finish():
    """The imported libraries stay to the end, and the garbage collector would scan them again and again."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The tests run on two workers, and the dense oracles would otherwise fight them for the cores."""
    with single_threaded():
        yield


@pytest.fixture
def webhook(monkeypatch):
    from tests.pipeline.harness import Webhook

    server = Webhook()
    monkeypatch.setenv("HOOK", server.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    server.shutdown()
    server.server_close()
