"""Problem classes and the linear algebra behind them."""
