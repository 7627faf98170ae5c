"""Every public question, judged on designs that are drawn from real data sets."""
