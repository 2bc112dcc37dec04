"""Repeat the experiments of the paper of Gu, Lu and Zhang, and write them as one page."""
