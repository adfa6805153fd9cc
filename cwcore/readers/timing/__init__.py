"""Par and tim files, read as tempo2 means them, and timed by PINT or by tempo2."""
