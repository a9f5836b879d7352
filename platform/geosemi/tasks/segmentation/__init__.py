"""Semantic segmentation of scenes: training, prediction and evaluation."""
