"""The standardised matrix, Hessians and bases: linear algebra without names."""
