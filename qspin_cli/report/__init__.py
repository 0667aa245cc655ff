"""What people and programs read: summaries, JSON, CSV tables and figures."""
