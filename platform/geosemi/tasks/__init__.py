"""What differs between segmentation and classification."""
