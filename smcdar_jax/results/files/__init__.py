"""Results as netCDF files and as ArviZ data."""
