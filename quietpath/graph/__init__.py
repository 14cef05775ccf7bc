"""The expression graph on which models, products and scripts are written. It needs no compiler."""
