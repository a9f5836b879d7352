"""A saved segmentation model, and sliding-window inference on scenes."""
