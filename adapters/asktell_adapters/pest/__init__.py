"""PEST's control file, and the settings that say the same."""
