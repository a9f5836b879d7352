"""The saved model, sliding windows and maps. No Ray, no MLflow."""
