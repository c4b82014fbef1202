"""Files, the cache, tables and progress bars. Nothing here knows of models."""
