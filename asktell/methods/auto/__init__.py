"""The default method. Read `search` first; each other module serves one of its steps."""
