"""Bajari, Benkard and Levin (2007): a game's payoffs from its observed policies."""
