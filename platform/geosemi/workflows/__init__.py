"""The Python API, and where Ray, MLflow and the parts meet."""
