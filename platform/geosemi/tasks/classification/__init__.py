"""Classification of patches: training, prediction and evaluation."""
