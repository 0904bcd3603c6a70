"""What a command found, as keys and arrays, with its files and the stores that let it resume."""
