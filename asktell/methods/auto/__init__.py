"""The default method. `search` has the loop; the other modules each serve one part of it."""
