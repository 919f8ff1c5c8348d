"""What keeps the programs and pickles of earlier releases working. No other code needs it."""
