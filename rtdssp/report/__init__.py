"""The quality report of ``rtdssp clean --report``."""
