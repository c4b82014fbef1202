"""A mean field beside the exact system: its errors, and the verdict on them."""
