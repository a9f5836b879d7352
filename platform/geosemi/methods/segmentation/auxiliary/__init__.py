"""BerundaNet, W-Net and their auxiliary tasks."""
