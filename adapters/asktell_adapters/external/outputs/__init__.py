"""What a program gives back: its outputs, or the cause of its failure."""
