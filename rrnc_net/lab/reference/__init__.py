"""Both schemes of the paper, over any galois field, in the paper's symbols.

Huang, Ho, Yao and Jaggi, "Rateless Resilient Network Coding Against Byzantine Adversaries",
arXiv:1301.2860. `secret_channel` is its section III; `random_secret` and `key_equation` are its
section IV. They are for reading and for experiments: the generators are seeded, not secret.
"""
