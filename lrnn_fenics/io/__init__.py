"""Case files, models and results on disk."""
