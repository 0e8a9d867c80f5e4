from contextlib import suppress

# PyTensor's C compiler needs it, and on Python 3.11 it cannot be imported after bilby's imports.
with suppress(ImportError):
    import setuptools  # noqa: F401
