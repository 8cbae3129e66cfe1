"""Small pieces of text as users write them: lists, numbers, instruments and CSV."""
