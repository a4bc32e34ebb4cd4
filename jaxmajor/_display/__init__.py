"""What a result shows, and its renderings as text, HTML and frames."""
