"""What analyses return: tables to read, figures, and JSON and files to keep."""
