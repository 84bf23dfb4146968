"""Users' own functions and tables: running them, checking them, and counting their failures."""
