"""Between the user and the core: options and data go in, and labelled estimates come out."""
