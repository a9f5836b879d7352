"""The one training loop. It runs on any iterator of batches, with no Ray or MLflow."""
