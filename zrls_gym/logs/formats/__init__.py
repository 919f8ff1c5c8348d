"""The kinds of file that hold tables, each opened as sheets of named columns."""
