"""What every layer needs: checked inputs, grids, and parameters with their names and ranges."""
