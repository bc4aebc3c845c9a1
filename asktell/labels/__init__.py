"""The labels of rows, such as times: how they are read, and how they pair."""
