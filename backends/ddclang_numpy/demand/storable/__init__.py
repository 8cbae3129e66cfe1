"""Choice among many products: their attributes, and goods that no `next` remembers."""
