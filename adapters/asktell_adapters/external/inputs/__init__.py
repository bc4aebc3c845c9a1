"""What a program is given: its command, its filled templates and its other files."""
