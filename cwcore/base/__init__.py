"""What every stage uses: errors, checks of arguments, files, threads and units."""
