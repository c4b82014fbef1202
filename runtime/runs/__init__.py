"""What a run of any system is given, and what it hands back."""
