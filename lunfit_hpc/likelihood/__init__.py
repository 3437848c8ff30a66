"""The likelihood of Dong et al. 2024. Start at `likelihood.py`."""
