"""The deep network: the model of the paper, trained on a backend that can differentiate."""
