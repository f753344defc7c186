"""Arrays, where they hang, and what they see of a user."""
