"""The loader that `mlflow.pyfunc.load_model` calls, under the name that it looks for."""

from geosemi.inference.loading import load_model

_load_pyfunc = load_model
