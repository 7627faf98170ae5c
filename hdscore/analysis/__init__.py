"""The exit from the numerical core, where names, units and cautions are put back."""
