"""The mathematics: no ids, files or workers."""
