"""Small images with one class each: files as distributed -> Parquet shards."""
