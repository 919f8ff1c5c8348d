"""`zrls train` and `zrls eval`: training into a run folder, and scoring a policy."""
