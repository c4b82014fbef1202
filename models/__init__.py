"""The bundled .pop files."""
