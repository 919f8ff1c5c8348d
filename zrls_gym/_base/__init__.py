"""What every folder rests on: errors, arrays, files, compilation and rounding."""
