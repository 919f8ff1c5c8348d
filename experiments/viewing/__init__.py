"""`zrls view`: plants on show, the keyboard loop, and recordings."""
