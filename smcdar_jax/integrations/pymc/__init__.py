"""`Model.from_pymc`. Start with `model.py`. Importing any of these files imports PyMC."""
