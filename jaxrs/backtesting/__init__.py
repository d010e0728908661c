"""A walk-forward test of portfolios. It builds models and does arithmetic, and solves nothing."""
