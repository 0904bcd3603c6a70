"""A run forwards and backwards: stepping, replaying from snapshots, and the block on the pyadjoint tape."""
