"""A result in one netCDF file, and back."""
