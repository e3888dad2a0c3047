"""How a fit chooses the parameters.

`losses` has the objectives as functions of ``log h``, and `line_search` minimises one. `bandwidth` puts those
together into the rules. `sharpness` then looks for β, and may widen the kernel. `curve` shows a loss to the user.
"""
