"""What a caller catches."""


class BupdateError(Exception):
    """Base of every error that bupdate raises on purpose."""


class ModelError(BupdateError):
    """The Pyro model cannot be used as it is written."""


class ZeroLikelihood(ModelError):
    """At every point tried."""


class SimulatorError(BupdateError):
    """The expensive code failed, and the analysis cannot go on."""


class StoreError(BupdateError):
    """The run store cannot be used. The file has been left as it was."""


class SettingError(BupdateError, ValueError):
    """An option has a value that makes no sense. Catch it by either of its bases."""


class ConvergenceWarning(UserWarning):
    """A result was returned that should not be trusted as it stands."""
