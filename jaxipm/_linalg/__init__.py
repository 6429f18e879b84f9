"""Linear algebra on blocks of members. It knows nothing of linear programs or of methods."""
