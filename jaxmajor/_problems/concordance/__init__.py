"""Concordance analysis of several blocks of variables with one more (Nguyen Bac Van)."""
