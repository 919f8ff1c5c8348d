"""Where a plant can go: the compiled spec, enclosures and tubes."""
