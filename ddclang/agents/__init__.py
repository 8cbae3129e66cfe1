"""Single agents who differ in their traits: which ones to check, solve for and start from."""
