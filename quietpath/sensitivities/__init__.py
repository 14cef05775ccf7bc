"""Greeks, as further per-path estimates on the draws that price.

The folder cannot be called greeks, since importing it would hide the public function of that name.
"""
