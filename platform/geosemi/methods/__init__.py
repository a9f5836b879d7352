"""Each method's config and `fit`. No rasterio, Ray or MLflow, and no files."""
