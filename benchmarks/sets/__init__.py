"""What discoveries() finds: among planted signals, beside susieR, and for real responses."""
