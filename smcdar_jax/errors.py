"""The package's exceptions and its warning."""


class SmcError(Exception):
    """Base of every error caused by the user's model, settings or files."""


class ModelError(SmcError, ValueError):
    """The prior, likelihood, surrogate or data cannot be used as given."""


class SettingsError(SmcError, ValueError):
    """An argument or setting is impossible, or does not fit the model."""


class InputError(SmcError, ValueError):
    """A series or a saved result cannot be read, written or used."""


class LikelihoodError(SmcError):
    """The user's function raised, hung, killed its worker or returned an unusable value."""


class SamplingError(SmcError):
    """The sampler cannot make progress on this model."""


class CheckpointError(SmcError):
    """A checkpoint cannot be read, written or resumed."""


class MissingExtraError(SmcError, ImportError):
    """An optional dependency is not installed."""


class SmcWarning(UserWarning):
    """The result is doubtful; the message says why and what to change."""
