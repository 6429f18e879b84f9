"""The solver for one block of members: from an `LP` with lanes to a `Solution` with lanes."""
