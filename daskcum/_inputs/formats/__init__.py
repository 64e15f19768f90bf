"""Find files, and open each format."""
