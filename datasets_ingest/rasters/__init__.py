"""Reading rasters with GDAL."""
