"""The nipype graph and its thin interfaces."""
