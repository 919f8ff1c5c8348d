"""`zrls train` and `zrls eval`: settings, agents and run folders."""
