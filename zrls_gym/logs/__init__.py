"""Reading logs as people save them, into steps of equal length."""
