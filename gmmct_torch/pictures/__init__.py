"""Any image, mask or label map to a checked ``Picture``, and back."""
