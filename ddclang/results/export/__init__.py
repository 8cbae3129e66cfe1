"""Tables of results, as text, LaTeX, Markdown, HTML and CSV."""
