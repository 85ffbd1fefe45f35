import math
import signal

import hypothesis
import pytest

hypothesis.settings.register_profile("any load", suppress_health_check=["too_slow"], deadline=None)
hypothesis.settings.load_profile("any load")


@pytest.fixture(autouse=True)
def default_signals():
    """A background job ignores SIGINT, and nohup SIGHUP. dask-jobqueue takes SIGINT over."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(autouse=True)
def no_model_is_slow(monkeypatch):
    """bupdate times the code before a dependent prior, which a busy machine would make slow."""
    monkeypatch.setattr("bupdate.model.unmarked._CHEAP_SECONDS", math.inf)
