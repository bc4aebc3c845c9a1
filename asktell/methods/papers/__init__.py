"""The named methods of the five papers."""
