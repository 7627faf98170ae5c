"""The paper's designs and harder ones, beside the paper's method and other packages."""
