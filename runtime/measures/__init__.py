"""What is measured on recorded signals."""
