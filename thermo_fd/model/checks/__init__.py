"""What can be said against a case or a run, each with the key to change. Every command uses these."""
