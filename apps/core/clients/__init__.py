"""OAuth2 clients: who they are and what they may do."""
