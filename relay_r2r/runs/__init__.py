"""A run: its settings, its four stages, and what it stores."""
