"""Image files and PIL images to upright sRGB arrays, and back. Nothing here imports torch."""
