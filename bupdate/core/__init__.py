"""What every layer uses: errors, checks, numerical guards, and the points that pass between."""
