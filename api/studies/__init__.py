"""Studies: a list of analyses in a YAML file, run into one report."""
