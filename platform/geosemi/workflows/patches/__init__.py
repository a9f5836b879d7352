"""The workflows of classifiers."""
