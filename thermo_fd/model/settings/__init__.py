"""What a case asks of the solver and of each analysis, as opposed to the problem itself."""
